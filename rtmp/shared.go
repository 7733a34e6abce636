package rtmp

import (
	"fmt"
	"slices"
	"sync"

	"spillway/internal/contain"
)

const (
	maxSharedObjects = 1024
	maxSharedPerConn = 16
	maxSharedSlots   = 256
	maxSharedValue   = 16 << 10
	maxSharedSize    = 128 << 10 // of all of an object's slots
	// maxSharedBacklog is how many bytes a client may be behind before it is closed.
	maxSharedBacklog = 4 << 20
)

// sharedObjects live in memory. One that is not persistent goes with its last user.
type sharedObjects struct {
	mu  sync.Mutex // guards all, and everything in each
	all map[sharedKey]*sharedObject
}

type sharedKey struct {
	path       string
	persistent bool
}

type sharedObject struct {
	key     sharedKey
	version uint32
	slots   []slot
	users   []*sharedUser
}

type slot struct {
	name  string
	value any
	size  int
}

// sharedUser is one connection's use of one object.
type sharedUser struct {
	*sharer
	object     *sharedObject
	request    *Request
	name       string // as this client wrote it
	persistent bool
	format     sharedFormat
	mayWrite   bool
}

// sharer sends a connection's shared object messages, so that no client waits for another.
type sharer struct {
	conn  *Conn
	users []*sharedUser // only the connection's goroutine uses this
	wake  chan struct{}

	backlog []Message // guarded by the lock of sharedObjects, as is size
	size    int
}

// send needs the lock of sharedObjects.
func (u *sharedUser) send(events ...sharedEvent) {
	m := sharedMessage{name: u.name, persistent: u.persistent, events: events}
	if u.object != nil {
		m.version = u.object.version
	}
	const messageCost = 64
	encoded := m.encode(u.format)
	u.size += len(encoded.Payload) + messageCost
	if u.size > maxSharedBacklog {
		u.conn.cancel() // which makes the sender close it
		return
	}
	u.backlog = append(u.backlog, encoded)
	select {
	case u.wake <- struct{}{}:
	default:
	}
}

func (s *sharer) run() {
	c := s.conn
	defer contain.Connection.OnDone(c.ctx, func() { _ = c.Close() })()
	for range s.wake {
		var batch []Message
		c.server.shared.locked(func() { batch, s.backlog, s.size = s.backlog, nil, 0 })
		if len(batch) > 0 {
			c.link.answer(batch...)
		}
	}
}

func (u *sharedUser) refuse(code string) {
	u.send(sharedEvent{kind: sharedStatus, names: []string{"SharedObject." + code, "error"}})
}

func (c *Conn) startSharing() *sharer {
	if c.sharing == nil {
		c.sharing = &sharer{conn: c, wake: make(chan struct{}, 1)}
		contain.Connection.Ending(func(error) { _ = c.Close() }).GoIn(&c.server.running, c.sharing.run)
	}
	return c.sharing
}

func (c *Conn) stopSharing() {
	if c.sharing != nil {
		for len(c.sharing.users) > 0 {
			c.release(c.sharing.users[0])
		}
		close(c.sharing.wake)
	}
}

func (c *Conn) handleShared(m Message) error {
	if !c.connected {
		return fmt.Errorf("%w: a shared object message came before connect", ErrProtocol)
	}
	message, ok := parseShared(m)
	if message.name == "" {
		return nil
	}
	sharing := c.startSharing()
	u := &sharedUser{sharer: sharing, name: message.name, persistent: message.persistent, format: message.format}
	if i := slices.IndexFunc(sharing.users, func(known *sharedUser) bool { return known.name == u.name }); i >= 0 {
		u = sharing.users[i]
	}
	if !ok {
		c.server.shared.locked(func() { u.refuse("BadMessage") })
		return nil
	}
	for _, e := range message.events {
		if refusal := c.sharedEvent(u, e, message.persistent); refusal != "" {
			c.server.shared.locked(func() { u.refuse(refusal) })
			break
		}
	}
	return nil
}

func (s *sharedObjects) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// sharedEvent returns the code of a refusal, if it is one.
func (c *Conn) sharedEvent(u *sharedUser, e sharedEvent, persistent bool) (refusal string) {
	switch {
	case e.kind == sharedUse && u.object != nil && u.persistent != persistent:
		return "BadPersistence"
	case e.kind == sharedUse:
		return c.use(u)
	case u.object == nil:
		return "NoObjectFound"
	case e.kind == sharedRelease:
		c.release(u)
	case e.kind == sharedRequestChange || e.kind == sharedRequestRemove || e.kind == sharedSendMessage:
		u.mayWrite = u.mayWrite || c.server.OnSharedObject(u.request, true) == nil
		if !u.mayWrite {
			return "NoWriteAccess"
		}
		c.server.shared.locked(func() { refusal = u.object.apply(u, e) })
	}
	return refusal
}

// use sends the whole object, also to a client that is using it already.
func (c *Conn) use(u *sharedUser) (refusal string) {
	joining := u.object == nil
	if joining {
		if len(u.users) == maxSharedPerConn {
			return "ObjectCreationFailed"
		}
		request, err := c.address(0, u.name)
		if err != nil || c.server.OnSharedObject == nil || c.server.OnSharedObject(request, false) != nil {
			return "NoReadAccess"
		}
		u.request = request
	}
	store := &c.server.shared
	store.mu.Lock()
	defer store.mu.Unlock()
	if joining {
		u.object = store.open(sharedKey{u.request.Path, u.persistent})
		if u.object == nil {
			return "ObjectCreationFailed"
		}
		u.object.users, u.users = append(u.object.users, u), append(u.users, u)
		c.activate(u.request)
	}
	events := []sharedEvent{{kind: sharedUseSuccess}, {kind: sharedClear}}
	for _, s := range u.object.slots {
		events = append(events, sharedEvent{sharedChange, []string{s.name}, []any{s.value}})
	}
	u.send(events...)
	return ""
}

// open finds or makes an object, unless there are too many.
func (s *sharedObjects) open(key sharedKey) *sharedObject {
	if s.all == nil {
		s.all = map[sharedKey]*sharedObject{}
	}
	if s.all[key] == nil && len(s.all) < maxSharedObjects {
		s.all[key] = &sharedObject{key: key}
	}
	return s.all[key]
}

func (c *Conn) release(u *sharedUser) {
	isUser := func(other *sharedUser) bool { return other == u }
	c.server.shared.locked(func() {
		o := u.object
		o.users = slices.DeleteFunc(o.users, isUser)
		if len(o.users) == 0 && (!o.key.persistent || len(o.slots) == 0) {
			delete(c.server.shared.all, o.key)
		}
		u.object, u.mayWrite = nil, false
	})
	u.users = slices.DeleteFunc(u.users, isUser)
	c.retire(u.request, c.server.idleTimeout())
}

func (o *sharedObject) apply(from *sharedUser, e sharedEvent) (refusal string) {
	toSender := e
	if e.kind != sharedSendMessage {
		others := slices.DeleteFunc(slices.Clone(o.slots), func(s slot) bool { return s.name == e.names[0] })
		if e.kind == sharedRequestChange {
			others = append(others, slot{e.names[0], e.values[0], len(e.names[0]) + sizeOf(e.values[:1])})
			e = sharedEvent{sharedChange, e.names, e.values[:1]}
			toSender = sharedEvent{kind: sharedSuccess, names: e.names}
		} else {
			e.kind, toSender.kind = sharedRemove, sharedRemove
		}
		size := 0
		for _, s := range others {
			size += s.size
		}
		if len(others) > maxSharedSlots || size > maxSharedSize {
			return "LimitExceeded"
		}
		o.slots, o.version = others, o.version+1
	}
	for _, u := range o.users {
		if u == from {
			u.send(toSender)
		} else {
			u.send(e)
		}
	}
	return ""
}
