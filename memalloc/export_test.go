package memalloc

func (a *Allocator) Check() error { return a.heap.Check(func(int) error { return nil }) }
