package memalloc

// Local is one goroutine's handle on an Allocator. It reuses the small blocks that it has freed without any atomic
// instruction. Its blocks are the Allocator's like any others, and may be freed there. It is not safe for concurrent use.
type Local struct {
	allocator *Allocator
	stash     stash
}

// Local returns a new handle. The caller must Flush it when it is done, and may use it again afterwards.
func (a *Allocator) Local() *Local { return &Local{allocator: a} }

// Alloc is the Allocator's Alloc.
func (l *Local) Alloc(size int) (Block, error) {
	a := l.allocator
	bin := a.binFor(size)
	if !a.gate.Closed() {
		if b, ok := l.stash.take(a, bin, size); ok {
			return b, nil
		}
	}
	return l.orFlushed(func() (Block, error) { return a.allocFresh(size, bin) })
}

// Get is the Get of one of the Allocator's pools.
func (l *Local) Get(p *Pool) (Block, error) {
	if a := l.allocator; p.allocator == a && !a.gate.Closed() {
		if b, ok := l.stash.take(a, p.bin, p.size); ok {
			return b, nil
		}
	}
	return l.orFlushed(p.Get)
}

func (l *Local) orFlushed(alloc func() (Block, error)) (Block, error) {
	b, err := alloc()
	if err != nil && l.flush() {
		return alloc()
	}
	return b, err
}

// Free is the Allocator's Free, except that it may miss a second Free that another goroutine makes at the same moment.
func (l *Local) Free(b Block) error {
	a := l.allocator
	if b.bin() == 0 || !a.stashed.Load() || !a.owns(b) || a.gate.Closed() || !a.latch(b).RevokeAlone(b.key) {
		return a.freeNow(b)
	}
	l.stash.put(a, b)
	return nil
}

// Flush gives the Allocator back the freed blocks that l is holding, which count as used until then: up to 32 of each size.
func (l *Local) Flush() { l.flush() }

func (l *Local) flush() (held bool) {
	_ = l.allocator.call(func() error { // after Close there is nothing to give back
		held = l.stash.empty(l.allocator)
		return nil
	})
	return held
}
