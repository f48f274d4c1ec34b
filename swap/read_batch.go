package swap

import (
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/region"
)

// ReadTogether gives the device many reads at once, through Linux's asynchronous I/O, which blocked threads are slow to do.
// It calls got with each record that passes its checks, as it is stored. got must not wait, nor keep the bytes. Records that are
// large, or that it cannot read so, are passed over in silence: a Reader will read them, or tell why not.
func (s *Store) ReadTogether(owner Owner, tickets []Ticket, got func(i int, head, body []byte)) {
	alignment := s.files.alignment()
	if alignment == buffered {
		return
	}
	batch := readBatch{file: swapFile{swapFiles: &s.files, owner: owner, untimed: true}, pool: s.buffers}
	for i, t := range tickets {
		id, off := s.table.locate(t.Loc.position())
		w := window{file: batch.file, segment: id, from: off &^ (alignment - 1), to: region.RoundUp(off+t.Loc.Footprint(), alignment)}
		size := int(w.to - w.from)
		if size > maxBuffer/4 || w.to > s.table.segmentSize() { // it would leave a batch of under four, or takes two reads
			continue
		}
		if batch.size+size > maxBuffer || len(batch.records) == vfs.MaxTogether {
			batch.run(got)
		}
		batch.records = append(batch.records, batchedRecord{i, t, w})
		batch.size += size
	}
	batch.run(got)
}

// readBatch is the records that share one buffer and one system call.
type readBatch struct {
	file    swapFile
	pool    *bufferPool
	records []batchedRecord
	size    int
}

type batchedRecord struct {
	index  int // among the caller's tickets
	ticket Ticket
	window window
}

// run reads the records, and leaves the batch empty.
func (b *readBatch) run(got func(i int, head, body []byte)) {
	records, size := b.records, b.size
	b.records, b.size = records[:0], 0
	if size == 0 || b.file.env.watchdog.Stalled() {
		return
	}
	buffer, err := b.pool.getOrAbandon(size, true)
	if err != nil {
		return
	}
	defer b.pool.put(buffer)
	if whole := b.read(records, buffer.bytes); !whole {
		return
	}
	b.file.env.state.bytesRead.Add(int64(size))
	for _, r := range records {
		if head, body, ok := r.window.buffered(r.ticket); ok {
			got(r.index, head, body)
		}
	}
}

// read gives each record's window a part of buf, fills them all, and reports whether that worked.
func (b *readBatch) read(records []batchedRecord, buf []byte) bool {
	reads := make([]vfs.Read, len(records))
	for i := range records {
		w := &records[i].window
		w.buf, buf = buf[:w.to-w.from], buf[w.to-w.from:]
		reads[i] = vfs.Read{To: w.buf, Offset: fileOffset(b.file.table.start(w.segment)) + w.from}
	}
	h, err := b.file.open()
	if err != nil {
		return false
	}
	defer h.release()
	if !h.direct.Load() || !b.file.direct() {
		return false
	}
	return h.untimed.ReadTogether(reads)
}
