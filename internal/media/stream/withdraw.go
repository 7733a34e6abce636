package stream

// Withdraw drops each stream that is chosen, so that none of its media can be found once it returns. Unlike
// [Stream.Drop], it also reaches a stream that has ended and is still served. It reports whether any was chosen.
// The choice is made with no lock held.
func (h *Hub) Withdraw(chosen func(*Stream) bool, cause error) (found bool) {
	for _, s := range h.all() {
		if chosen(s) {
			found = true
			s.withdraw(cause)
		}
	}
	return found
}

func (s *Stream) withdraw(cause error) {
	s.Drop(cause)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hub.remove(s)
}
