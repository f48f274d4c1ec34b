package memcache

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/bounded"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/virtmem"
)

// Each of the budgets has this many bytes, or a few buffers of the largest size if that is more.
const (
	defaultBudget = 32 << 20
	minBuffers    = 2
	minWorkspaces = 8 // which is also how many disk reads can overlap
)

// Options configures a Server. A field left zero has memcached's default.
type Options struct {
	MaxItem     int           // bytes of data in an item; 1 MiB
	MaxConns    int           // clients at once; 1,024
	IdleTimeout time.Duration // after which a client that sends nothing is dropped; never
	Protocol    Protocol      // that clients may speak; any
	Users       *Users        // one of which a client must log in as; nil for no login
	NoFlushAll  bool          // refuse flush_all
	NoDumps     bool          // refuse the commands that list keys
	Logger      *slog.Logger  // for failures that no client can be told of; none

	// SoleWriter promises that nothing but this server writes to the cache, which makes some writes cheaper.
	SoleWriter bool

	RefreshCerts func() error // does the refresh_certs command; nil if there is no TLS
	Stop         func()       // does the shutdown command, without waiting; nil to refuse it

	// For tests.
	patience time.Duration // how long to wait for a stalled client, or for a buffer from a budget
	budget   int
	now      func() time.Time
}

func (o Options) withDefaults() Options {
	o.MaxItem, o.MaxConns = cmp.Or(o.MaxItem, 1<<20), cmp.Or(o.MaxConns, 1024)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	o.patience, o.budget = cmp.Or(o.patience, defaultPatience), cmp.Or(o.budget, defaultBudget)
	if o.now == nil {
		o.now = time.Now
	}
	return o
}

// Server serves one cache on any number of listeners.
type Server struct {
	cache   *swapcache.Cache
	opts    Options
	started time.Time
	// ownBlocks is what the store's size classes held at the start, if no item was in RAM then.
	ownBlocks map[int]kv.SizeClass

	anchor  *virtmem.Anchor // keeps the state mapped
	casBase uint64
	flusher flusher
	writers writerTable

	requests   *budget // long lines and large data blocks, on their way in
	replies    *budget // on their way out
	workspace  *budget // for reading the cache, which does not tell a value's size beforehand
	readAheads *budget // for values that are read from the disk together

	closing   atomic.Pointer[time.Time] // when Shutdown was called
	counts    [counters]atomic.Int64
	lastReset atomic.Pointer[reading] // by stats reset

	mu        sync.Mutex // guards the rest, and the setting of closing
	listeners []net.Listener
	conns     map[net.Conn]struct{}
	running   sync.WaitGroup
}

// New returns a Server, having finished any flush_all that an earlier one left due.
// The caller must call Shutdown, and then close the cache.
func New(cache *swapcache.Cache, opts Options) (*Server, error) {
	st, anchor, err := openState(cache.Store())
	if err != nil {
		return nil, fmt.Errorf("memcache: keep the server's state in the store: %w", err)
	}
	opts = opts.withDefaults()
	s := &Server{
		cache: cache, opts: opts, started: time.Now(), ownBlocks: classesWithoutItems(cache.Store()),
		anchor: anchor, casBase: st.casBase.Load(), flusher: flusher{cache: cache, now: opts.now, due: &st.flushDue},
		writers:    writerTable{seed: maphash.MakeSeed()},
		requests:   newBudget(opts.budget, max(opts.MaxItem+headerLen+len(crlf), minLinePiece), minBuffers),
		replies:    newBudget(opts.budget, max(opts.MaxItem+maxReplyLine, batchBuffer), minBuffers),
		workspace:  newBudget(opts.budget, opts.workspaceLen(), minWorkspaces),
		readAheads: newBudget(opts.budget, aheadBuffer, minBuffers),
		conns:      map[net.Conn]struct{}{},
	}
	s.lastReset.Store(new(reading))
	if err := s.flusher.resume(); err != nil {
		s.flusher.stop()
		return nil, fmt.Errorf("memcache: resume a flush_all: %w", err)
	}
	return s, nil
}

// workspaceLen returns the room for any item that the server stores, after headerLen spare bytes.
func (o *Options) workspaceLen() int { return headerLen + max(headerLen+o.MaxItem, bounded.MinRoom) }

// takeWorkspace returns a buffer for any item, which the caller must give back.
func (s *Server) takeWorkspace() ([]byte, error) {
	if work := s.workspace.take(s.opts.workspaceLen(), s.opts.patience); work != nil {
		return work, nil
	}
	return nil, errors.New("timed out behind commands that are waiting for the disk")
}

// Serve accepts clients until l is closed, which Shutdown does.
func (s *Server) Serve(l net.Listener) { s.ServeTLS(l, nil) }

// ServeTLS is Serve for clients that must use TLS, unless secure is nil.
func (s *Server) ServeTLS(l net.Listener, secure *tls.Config) {
	s.mu.Lock()
	s.listeners = append(s.listeners, l)
	if s.closing.Load() != nil {
		_ = l.Close()
	}
	s.mu.Unlock()
	for pause := time.Duration(0); ; {
		nc, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // most likely out of file descriptors, which is temporary
			pause = min(2*pause+time.Millisecond, time.Second)
			s.opts.Logger.Warn("cannot accept a client; if files have run out, raise ulimit -n or lower -c", "error", err)
			time.Sleep(pause)
		default:
			pause = 0
			s.admit(nc, secure)
		}
	}
}

func (s *Server) admit(nc net.Conn, secure *tls.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closing.Load() != nil:
		_ = nc.Close()
	case len(s.conns) >= s.opts.MaxConns:
		s.count(rejected, 1)
		if secure == nil {
			_, _ = io.WriteString(nc, string(tooMany+crlf)) // a new socket has room for it
		}
		_ = nc.Close()
	default:
		s.count(accepted, 1)
		s.conns[nc] = struct{}{}
		s.running.Go(func() {
			if c := s.newConn(nc); secure == nil || c.handshake(secure) {
				c.serve()
			}
			s.mu.Lock()
			delete(s.conns, nc)
			s.mu.Unlock()
			_ = nc.Close()
		})
	}
}

func (s *Server) connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

// Shutdown stops accepting, and waits for the commands that have been sent to be answered.
// When ctx ends it drops the clients that are left, and waits only for their calls to the cache.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	s.closing.CompareAndSwap(nil, new(time.Now()))
	for _, l := range s.listeners {
		_ = l.Close()
	}
	for nc := range s.conns {
		_ = nc.SetReadDeadline(time.Now().Add(quietFor)) // wakes an idle one
	}
	s.mu.Unlock()
	defer context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for nc := range s.conns {
			_ = nc.Close()
		}
	})()
	s.running.Wait()
	s.flusher.stop()
}
