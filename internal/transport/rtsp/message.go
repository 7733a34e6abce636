package rtsp

import (
	"bytes"
	"strconv"
	"strings"
)

// These stand in place of a size. Any negative one says that at least so many bytes are junk.
const (
	incomplete = 0
	junk       = -1
)

const maxHeadSize, maxBodySize = 32 << 10, 128 << 10

// messageStarts are those of a response, and of the requests that a camera may make.
var messageStarts = []string{
	"RTSP/", "ANNOUNCE ", "DESCRIBE ", "GET_PARAMETER ", "OPTIONS ", "PAUSE ", "PLAY ", "PLAY_NOTIFY ", "RECORD ",
	"REDIRECT ", "SETUP ", "SET_PARAMETER ", "TEARDOWN ",
}

func mayStartMessage(b []byte) bool {
	for _, start := range messageStarts {
		if n := min(len(b), len(start)); b[0] == start[0] && string(b[:n]) == start[:n] {
			return true
		}
	}
	return false
}

// readMessage returns the message that b opens with, in the strict form that the client needs, and its size in b.
// Any request becomes OPTIONS, which the client answers with 200. It would hang up at another.
func readMessage(b []byte) (message []byte, size int) {
	if !mayStartMessage(b) {
		return nil, junk
	}
	var head []string
	bodySize := 0
	for ended := false; !ended; {
		raw, _, whole := bytes.Cut(b[size:], []byte("\n"))
		if size+len(raw) >= maxHeadSize || bytes.IndexByte(raw, 0) >= 0 {
			return nil, min(-size, junk) // so that no line is read again
		} else if !whole {
			return nil, incomplete
		}
		size += len(raw) + 1
		line := strings.TrimSpace(strings.ReplaceAll(string(raw), "\r", ""))
		name, value, isField := strings.Cut(line, ":")
		switch name = strings.TrimSpace(name); {
		case line == "":
			ended = true
		case head == nil && strings.HasPrefix(line, "RTSP/"):
			_, status, _ := strings.Cut(line, " ")
			head = append(head, "RTSP/1.0 "+strings.TrimSpace(status))
		case head == nil:
			head = append(head, "OPTIONS * RTSP/1.0")
		case strings.EqualFold(name, "Content-Length"):
			bodySize, _ = strconv.Atoi(strings.TrimSpace(value)) // or else the body is skipped as junk
		case isField && name != "":
			head = append(head, name+": "+strings.TrimSpace(value))
		}
	}
	if bodySize < 0 || bodySize > maxBodySize {
		return nil, -size
	} else if len(b) < size+bodySize {
		return nil, incomplete
	}
	head = append(head, "Content-Length: "+strconv.Itoa(bodySize), "", "")
	return append([]byte(strings.Join(head, "\r\n")), b[size:size+bodySize]...), size + bodySize
}
