package wsflv_test

import (
	"fmt"
	"log"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/gorilla/websocket"

	"spillway/remux"
	"spillway/wsflv"
)

// A packager takes frames, usually as the Sink of a [remux.Normaliser]. A WebSocket gets a message for each FLV tag.
func Example() {
	packager := wsflv.NewPackager()
	server := httptest.NewServer(packager)
	defer server.Close()
	viewer, _, err := websocket.DefaultDialer.Dial(strings.Replace(server.URL, "http", "ws", 1), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer viewer.Close()

	track := &remux.Track{
		Kind: remux.Audio, Codec: remux.AAC, Config: []byte{0x11, 0x90}, SampleRate: 48000, Channels: 2,
	}
	packager.Begin([]*remux.Track{track})
	for i := range time.Duration(3) {
		at := i * 1024 * time.Second / 48000
		packager.WriteFrame(&remux.Frame{Track: track, DTS: at, PTS: at, Key: true, Data: make([]byte, 100)})
	}
	packager.End()

	_, header, err := viewer.ReadMessage()
	fmt.Printf("%.3s", header)
	for err == nil {
		var tag []byte
		if _, tag, err = viewer.ReadMessage(); err == nil {
			fmt.Print(" ", map[byte]string{8: "audio", 18: "metadata"}[tag[0]])
		}
	}
	fmt.Println(";", websocket.IsCloseError(err, websocket.CloseNormalClosure))
	// Output: FLV metadata audio audio audio audio; true
}
