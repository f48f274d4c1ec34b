package memalloc

// Check verifies the heap and the layers under it.
func (a *Allocator) Check() (err error) {
	a.emptyStashes()
	if errPause := a.peers.Pause(func() { err = a.heap.Check(func(int) error { return nil }) }); errPause != nil {
		return errPause
	}
	return err
}
