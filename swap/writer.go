package swap

import (
	"errors"

	"github.com/swapcache/swapcache/internal/base/holdtime"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/virtmem"
)

// writer is all that one of several concurrent writes has to itself. table_access.go says how they share the rest.
// The first writer also serves every method that needs the eviction lock.
type writer struct {
	access     tableAccess
	log        appendLog
	scanner    scanner
	reclaimer  reclaimer
	batches    [2]batch // for each queue
	compressor compressor
}

// writers is a Store's writers.
type writers struct {
	all []*writer
	// These are nil if there is only one, since the eviction lock then lets one caller in at a time.
	locks     *lock.Set // one for each writer. They come after the eviction lock, and before the table lock
	tableLock *lock.LongMutex
	sharing   *sharing
}

func (ws *writers) first() *writer { return ws.all[0] }

// addWriter makes a writer, which has no buffers yet.
func (s *Store) addWriter(index RecordIndex) *writer {
	w := &writer{access: tableAccess{alone: true, peers: s.env.peers}}
	heat, _ := index.(HeatIndex)
	w.log = appendLog{
		table: &s.table, files: &s.files, space: &s.space, bitmap: &s.bitmap, access: &w.access,
		summarizes: heat != nil && compat.Of(s.env.version).Summaries,
	}
	w.scanner = scanner{table: &s.table, files: &s.files, index: index, heat: heat}
	w.reclaimer = reclaimer{
		env: s.env, table: &s.table, space: &s.space, bitmap: &s.bitmap, access: &w.access,
		log: &w.log, scanner: &w.scanner, index: index, heat: heat, unreadable: s.unreadable, surveys: s.surveys, freeDrained: s.freeDrained,
	}
	w.allocateLists()
	s.writers.all = append(s.writers.all, w)
	return w
}

// allocateLists gives the lists of records their usual full size. Growing them as they fill would leave four times
// as much garbage, which stays in the RSS for long if the program allocates nothing else.
func (w *writer) allocateLists() {
	for _, b := range []*batch{&w.batches[probation], &w.batches[mainQueue], &w.reclaimer.copies.batch} {
		b.records = make([]placement, 0, MaxMoves)
	}
	w.reclaimer.copies.sources = make([]copySource, 0, MaxMoves)
	for _, s := range []*format.Summary{&w.log.summary, &w.scanner.summary} {
		s.Entries = make([]format.SummaryEntry, 0, format.MaxSummarized)
	}
}

// reserveMoreWriters adds the writers beyond the first, with buffers like its own, and the locks that they need.
func (s *Store) reserveMoreWriters(storage *virtmem.Storage) error {
	ws, n := &s.writers, s.env.opts.Writers
	if n == 1 {
		return nil
	}
	shared, errShared := virtmem.Reserve[sharing](storage, 1)
	words, errWords := virtmem.Reserve[lock.Mutex](storage, n)
	if err := errors.Join(errShared, errWords); err != nil {
		return err
	}
	for first := ws.first(); len(ws.all) < n; {
		var errLog, errScan error
		w := s.addWriter(first.scanner.index)
		w.log.buf, errLog = virtmem.Reserve[byte](storage, len(first.log.buf))
		w.scanner.buf, errScan = virtmem.Reserve[byte](storage, len(first.scanner.buf))
		if err := errors.Join(errLog, errScan); err != nil {
			return err
		}
	}
	ws.sharing = &shared[0]
	ws.tableLock = lock.NewLongMutex(&ws.sharing.tableLock, s.env.peers)
	ws.tableLock.Timed = holdtime.DiskTable
	pointers := make([]*lock.Mutex, n)
	for i, w := range ws.all {
		pointers[i], w.access.sharing, w.access.lock = &words[i], ws.sharing, ws.tableLock
	}
	ws.locks = lock.NewSet(pointers, s.env.peers, 0)
	return nil
}

// besideOthers runs fn with a writer of its own, and the table not yet locked. There must be several writers.
func (ws *writers) besideOthers(fn func(*writer)) {
	i := ws.locks.LockAnyOrAbandon()
	defer ws.locks.Unlock(i)
	a := &ws.all[i].access
	a.alone, a.claim = false, claim{}
	defer func() {
		a.unlock()
		a.alone = true
	}()
	fn(ws.all[i])
}

// alone runs fn once the other writers have finished.
func (ws *writers) alone(fn func(*writer)) {
	if ws.locks != nil {
		ws.locks.LockAllOrAbandon()
		defer ws.locks.UnlockAll()
	}
	ws.withTable(func() { fn(ws.first()) })
}

// withTable runs fn with the table locked.
func (ws *writers) withTable(fn func()) {
	if ws.tableLock != nil {
		ws.tableLock.LockOrAbandon()
		defer ws.tableLock.Unlock()
	}
	fn()
}

// bufferBytes returns the size of all the writers' buffers.
func (ws *writers) bufferBytes() int {
	return len(ws.all) * (len(ws.first().log.buf) + len(ws.first().scanner.buf) + len(ws.first().compressor.buf))
}

// reset frees the locks and ends the claims, for a repair.
func (ws *writers) reset() {
	if ws.locks != nil {
		ws.locks.Reset()
		ws.sharing.reset()
	}
}
