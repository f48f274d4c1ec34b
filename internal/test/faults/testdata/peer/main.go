// Command peer is built against two releases, to show that they agree about what is stored. It must use only the
// first release's API. It opens a store, says "open" or why it cannot, and then obeys a command on each line:
//
//	set KIND FROM TO ROUND   sets those keys
//	count KIND FROM TO ROUND says how many of them are there, and fails at one that is wrong
//	churn SEED               starts to get, set and delete the cache's keys in the background
//	await CALLS              waits for that many more of those calls
//	stats                    says its entries, hits on disk, evictions from the disk, and repairs
//	flush, check, close
package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/kv"
)

const churnKeys = 12000

type peer struct {
	store *kv.Store
	kinds map[string]*kv.Kind
	calls atomic.Int64
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func key(i int) []byte { return binary.BigEndian.AppendUint64(nil, uint64(i)) }

func value(i, round int) []byte {
	words := 100 + i%900
	if i%500 == 0 {
		words = 9000
	}
	return bytes.Repeat(key(round<<32|i), words)
}

func holds(k *kv.Kind, i, round int) bool {
	got, err := k.Get(nil, key(i))
	if errors.Is(err, kv.ErrNotFound) {
		return false
	}
	must(err)
	if !bytes.Equal(got, value(i, round)) {
		log.Fatalf("WRONG ANSWER for key %d", i)
	}
	return true
}

func (p *peer) churn(rng *rand.Rand) {
	for k := p.kinds["cache"]; ; p.calls.Add(1) {
		switch i := rng.IntN(1 + rng.IntN(churnKeys)); {
		case rng.IntN(20) == 0:
			must(k.Delete(key(i)))
		case !holds(k, i, 0) || rng.IntN(10) == 0:
			must(k.Set(key(i), value(i, 0)))
		}
	}
}

func (p *peer) obey(words []string) string {
	number := func(i int) int {
		n, err := strconv.Atoi(words[i])
		must(err)
		return n
	}
	switch words[0] {
	case "set":
		for i := number(2); i < number(3); i++ {
			must(p.kinds[words[1]].Set(key(i), value(i, number(4))))
		}
	case "count":
		n := 0
		for i := number(2); i < number(3); i++ {
			if holds(p.kinds[words[1]], i, number(4)) {
				n++
			}
		}
		return strconv.Itoa(n)
	case "churn":
		go p.churn(rand.New(rand.NewPCG(uint64(number(1)), 0)))
	case "await":
		for until := p.calls.Load() + int64(number(1)); p.calls.Load() < until; {
			time.Sleep(time.Millisecond)
		}
	case "stats":
		stats := p.store.Stats()
		return fmt.Sprint(stats.Entries, stats.DiskHits, stats.Evictions.DiskFull, stats.Repairs)
	case "flush":
		must(p.store.Flush())
	case "check":
		must(p.store.Check())
	case "close":
		must(p.store.Close())
	default:
		log.Fatalf("unknown command %q", words[0])
	}
	return "ok"
}

func main() {
	opts := kv.Options{Memory: 4 << 20, Disk: 24 << 20, BufferedIO: true, Logger: slog.New(slog.DiscardHandler)}
	flag.StringVar(&opts.Dir, "dir", "", "the directory")
	flag.StringVar(&opts.Shared, "shared", "", "the shared file, if any")
	flag.Parse()
	store, err := kv.Open(opts)
	if err != nil {
		fmt.Println(strings.ReplaceAll(err.Error(), "\n", "; "))
		return
	}
	p := &peer{store: store, kinds: map[string]*kv.Kind{}}
	for _, name := range []string{"cache", "kept"} {
		p.kinds[name], err = store.CreateKind(name, kv.KindOptions{Kept: name == "kept"})
		must(err)
	}
	fmt.Println("open")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		fmt.Println(p.obey(strings.Fields(lines.Text())))
	}
}
