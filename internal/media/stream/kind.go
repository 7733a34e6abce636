package stream

// Kind is what a source is. All that differs from one kind to the next is in this file.
type Kind uint8

// The kinds of source.
const (
	// Publisher is an encoder that has connected, to this node or to another of its cluster.
	Publisher Kind = iota
	// Device is a pull from a camera or an encoder.
	Device
	// Pull is one from another server, which has a recording and a ladder of its own.
	Pull
	// Copy is a pull from the node of the cluster that owns the stream.
	Copy
	// Ladder is made of other streams, its renditions.
	Ladder
	// Demo is the built-in clip.
	Demo
)

var kinds = [...]struct{ yields, recorded, owned, relayed bool }{
	Publisher: {recorded: true, owned: true},
	Device:    {yields: true, recorded: true, owned: true},
	Pull:      {yields: true, owned: true, relayed: true},
	Copy:      {yields: true, relayed: true},
	Ladder:    {owned: true},
	Demo:      {yields: true, owned: true},
}

// Yields reports whether the source gives way to any that does not.
func (k Kind) Yields() bool { return kinds[k].yields }

// IsRecorded reports whether the source is recorded here, where the settings ask for that.
func (k Kind) IsRecorded() bool { return kinds[k].recorded }

// IsOwned reports whether this node speaks for the stream: it restreams it, makes its playlists and its ladder, sends
// its events and takes its commands.
func (k Kind) IsOwned() bool { return kinds[k].owned }

// IsRelayed reports whether the source carries another server's stream, with the nodes and names that it has passed.
func (k Kind) IsRelayed() bool { return kinds[k].relayed }
