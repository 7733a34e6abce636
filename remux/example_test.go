package remux_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"spillway/remux"
	"spillway/remux/flv"
	"spillway/remux/fmp4"
)

// collector is a sink for a stream whose tracks do not change.
type collector struct{ fmp4.Fragment }

func (c *collector) Begin(tracks []*remux.Track) { c.Tracks = tracks }
func (c *collector) WriteFrame(f *remux.Frame)   { c.Frames = append(c.Frames, f) }

// This turns an FLV file into fragmented MP4.
func Example() {
	file, err := os.Open("../testdata/av1-opus.flv")
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()
	r := bufio.NewReader(file)
	if err := flv.ReadHeader(r); err != nil {
		log.Fatal(err)
	}

	var all collector
	normaliser := remux.Normaliser{Sink: &all, OnRepair: func(r remux.Repair) { log.Print(r.Advice()) }}
	for {
		tag, err := flv.ReadTag(r)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			log.Fatal(err)
		}
		packets, err := flv.Unpack(nil, tag)
		if err != nil {
			log.Print(err) // the packets from before the damage are still good
		}
		for _, p := range packets {
			normaliser.Write(p)
		}
	}
	normaliser.Flush()

	mp4, err := all.Append(fmp4.Init(all.Tracks))
	if err != nil {
		log.Fatal(err)
	}
	for _, t := range all.Tracks {
		fmt.Println(t.Kind, t.CodecString)
	}
	fmt.Printf("%s\n", mp4[4:12])
	// Output:
	// video av01.0.00M.08
	// audio opus
	// ftypiso6
}
