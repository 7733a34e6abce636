package srtserver

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

var (
	errNoStreamID = errors.New("it has no stream id; set one such as live/cam in the encoder")
	errNotPublish = errors.New("its stream id asks to play, and SRT is only for publishing")
	errBadProgram = errors.New("the program in its stream id must be a number from 1 to 65535")
)

// streamID is what a caller asks for.
type streamID struct {
	path           string
	query          url.Values
	user, password string
	program        uint16 // or 0
}

// parseStreamID reads the forms that encoders and other servers use. Its errors quote nothing, as an id holds secrets.
func parseStreamID(text string) (streamID, error) {
	id := streamID{query: url.Values{}}
	if strings.HasPrefix(text, "%23") { // some encoders pass on what their URL held
		text, _ = url.PathUnescape(text)
	}
	read := id.readPlain
	text, standard := strings.CutPrefix(strings.TrimSpace(text), "#!::")
	if standard {
		read = id.readFields
	}
	mode, resource := read(text)
	if _, rest, isURL := strings.Cut(resource, "://"); isURL {
		_, resource, _ = strings.Cut(rest, "/")
	}
	if id.path = strings.Trim(resource, "/"); mode != "" && mode != "publish" {
		return id, errNotPublish
	} else if id.path == "" {
		return id, errNoStreamID
	}
	if decoded, err := url.PathUnescape(id.path); err == nil {
		id.path = decoded
	}
	program, err := strconv.ParseUint(cmp.Or(id.query.Get("program"), "0"), 10, 16)
	if err != nil {
		return id, errBadProgram
	}
	id.program = uint16(program)
	return id, nil
}

// takeQuery returns what comes before any query.
func (id *streamID) takeQuery(text string) string {
	text, query, _ := strings.Cut(text, "?")
	values, _ := url.ParseQuery(query) // what cannot be read counts as absent
	for name, list := range values {
		id.query[name] = append(id.query[name], list...)
	}
	return text
}

// readFields reads SRT's access control syntax. Fields that it does not define count as arguments of the query.
func (id *streamID) readFields(fields string) (mode, resource string) {
	host := ""
	for field := range strings.SplitSeq(fields, ",") {
		switch name, value, _ := strings.Cut(field, "="); strings.TrimSpace(name) {
		case "r":
			resource = id.takeQuery(value)
		case "h":
			host = id.takeQuery(value)
		case "m":
			mode = id.takeQuery(value)
		case "u":
			id.user = value
		case "s":
			id.password = value
		default:
			id.takeQuery("?" + field)
		}
	}
	resource = cmp.Or(resource, host) // as older versions of SRS had it
	if resource == "" {               // as Blackmagic's encoders have it
		resource = id.takeQuery(id.user)
		id.user = ""
	}
	return mode, resource
}

var lastArgument = regexp.MustCompile(`,(role=backup|program=\d+)$`)

// readPlain reads PATH or MODE:PATH, and also MediaMTX's MODE:PATH:USER:PASSWORD with an optional :QUERY.
// The role and the program may follow commas, since ffmpeg takes an & in a URL for the end of the id.
func (id *streamID) readPlain(text string) (mode, resource string) {
	for found := lastArgument.FindStringSubmatch(text); found != nil; found = lastArgument.FindStringSubmatch(text) {
		text = strings.TrimSuffix(text, found[0])
		id.takeQuery("?" + found[1])
	}
	text = id.takeQuery(text)
	parts := strings.SplitN(text, ":", 5)
	if len(parts) == 1 || strings.HasPrefix(parts[1], "//") {
		return "", text
	}
	if len(parts) >= 4 {
		id.user, id.password = parts[2], parts[3]
	}
	if len(parts)%2 == 1 {
		id.takeQuery("?" + parts[len(parts)-1])
	}
	return parts[0], parts[1]
}
