package testkit

import (
	"bytes"
	"sync"
)

// Transcript collects what a logger writes from any goroutine.
type Transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

// Count returns how often a phrase has been written.
func (t *Transcript) Count(phrase string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return bytes.Count(t.text.Bytes(), []byte(phrase))
}

// String returns all that has been written.
func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}
