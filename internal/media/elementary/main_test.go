package elementary

import (
	"testing"

	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }
