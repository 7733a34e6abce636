package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

type usage struct {
	cpu    time.Duration
	memory int64 // resident
}

// usageOf reads the scheduler's count of each thread, which is finer than the
// ticks of /proc/PID/stat. The process 0 uses nothing.
func usageOf(pid int) (u usage, _ error) {
	if pid == 0 {
		return u, nil
	}
	var size int64
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	if err == nil {
		_, err = fmt.Sscan(string(data), &size, &u.memory)
	}
	if err != nil {
		return u, fmt.Errorf("--pid: %w", err)
	}
	u.memory *= int64(os.Getpagesize())
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, thread := range threads {
		var spent time.Duration
		data, _ := os.ReadFile(thread) // it may have ended
		_, _ = fmt.Sscan(string(data), &spent)
		u.cpu += spent
	}
	return u, err
}
