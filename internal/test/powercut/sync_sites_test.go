//go:build linux

package powercut

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

var (
	// stackFrame matches a method of package swap or livemap in a stack trace, with its type, name and line.
	stackFrame = regexp.MustCompile(`(?m)^\S+/(?:swap|livemap)\.\(?\*?(\w+)\)?\.([\w.]+)\(.*\n\t\S+:(\d+)`)
	startedBy  = regexp.MustCompile(`created by .* in (goroutine \d+)`)
	// syncHelper matches the methods that sync for several callers, each of which counts as a site.
	syncHelper = regexp.MustCompile(`^(sync|syncAndCount|syncRecords|syncNames|removeDurably|writeManifestDurably|await.*|syncAll\.func.*|writeQueued.*|writeBatch\.func.*)$`)
)

// allStacks returns a trace of each goroutine, starting with this one.
func allStacks() string {
	for size := 16 * KiB; ; size *= 4 {
		buf := make([]byte, size)
		if n := runtime.Stack(buf, true); n < size {
			return string(buf[:n])
		}
	}
}

// callSite names the code that the sync in progress is for, as "type.method:line". Most syncs run on a goroutine of their
// own, so it goes on into the stack of the goroutine that started this one.
func callSite() string {
	stacks := strings.Split(allStacks(), "\n\n")
	trace := stacks[0]
	if parent := startedBy.FindStringSubmatch(trace); parent != nil {
		for _, stack := range stacks {
			if strings.HasPrefix(stack, parent[1]+" ") {
				trace += "\n" + stack
			}
		}
	}
	frames := slices.DeleteFunc(stackFrame.FindAllStringSubmatch(trace, -1), func(f []string) bool { return syncHelper.MatchString(f[2]) })
	if len(frames) > 2 && frames[1][2] == "Sync" { // of the live bitmap
		frames = frames[2:]
	}
	method, _, _ := strings.Cut(frames[0][2], ".")
	if strings.Contains(trace, "writeManifestDurably") {
		method += " manifest"
	}
	return fmt.Sprintf("%s.%s:%s", frames[0][1], method, frames[0][3])
}

// site is a place that syncs, and the sort of file that it syncs there.
type site struct{ method, line, file string }

func siteOf(c faultfs.Call) site {
	method, line, _ := strings.Cut(c.Label, ":")
	return site{method, line, cmp.Or(filepath.Ext(c.Name), "directory")}
}

func (s site) String() string { return s.method + " " + s.file }

// backedUp has the syncs that another makes up for in these workloads, with that other. The two are switched off together.
var backedUp = map[string]string{
	// A recovery syncs the bitmap as it finds it, to learn of failed writes, and again before it writes the manifest.
	"directory.distrust .marks": "recoverer.adopt .marks",
	"recoverer.adopt .marks":    "directory.distrust .marks",
	// It syncs the directory twice too.
	"recoverer.run directory":   "recoverer.adopt directory",
	"recoverer.adopt directory": "recoverer.run directory",
	// A sealed store is restored from its index, or from its bitmap if the index is damaged.
	"sealer.saveIndex .index": "sealer.syncAll .marks",
	"sealer.syncAll .marks":   "sealer.saveIndex .index",
}

// findViolation looks for a cut that goes wrong if some syncs do nothing. It tries only the
// calls that closely follow one of them, up to the next sync of the same file.
func (r *rig) findViolation(skip func(faultfs.Call) bool, loss faultfs.Loss, rng *rand.Rand) error {
	const closely = 12
	replay := r.journal.Replay()
	replay.Skip = skip
	skipped, last := map[int]bool{}, 0
	for i, c := range r.journal.Calls() {
		switch {
		case c.Op == faultfs.Sync && skip(c):
			skipped[c.Inode], last = true, i
		case c.Op == faultfs.Sync:
			delete(skipped, c.Inode)
		}
		if len(skipped) == 0 || i > last+closely {
			continue
		}
		if err := r.checkCut(replay, i+1, loss, rng); err != nil {
			return err
		}
	}
	return nil
}

// This shows that the other tests would notice a missing sync, and that no sync is wasted.
func TestEachSyncIsNeeded(t *testing.T) {
	if build.Race {
		t.Skip("it has only one goroutine at work, and is slow with the race detector")
	}
	rng, users := testkit.Rand(t), map[site][]*rig{}
	for _, s := range withoutEviction {
		for _, shared := range []bool{false, true} {
			r := s.record(t, shared, callSite)
			for _, c := range r.journal.Calls() {
				if at := siteOf(c); c.Op == faultfs.Sync && !slices.Contains(users[at], r) {
					users[at] = append(users[at], r)
				}
			}
		}
	}
	require.GreaterOrEqual(t, len(users), 23, "the workloads no longer reach every site, or callSite no longer tells them apart")
	byName := func(a, b site) int { return cmp.Compare(a.String()+a.line, b.String()+b.line) }
	for _, off := range slices.SortedFunc(maps.Keys(users), byName) {
		skip := func(c faultfs.Call) bool { return siteOf(c) == off || siteOf(c).String() == backedUp[off.String()] }
		t.Run(off.String(), func(t *testing.T) {
			rigs := users[off]
			slices.SortStableFunc(rigs, func(a, b *rig) int { return len(b.epochs) - len(a.epochs) }) // most sites are in a restart
			for _, r := range rigs {
				for _, loss := range []faultfs.Loss{faultfs.LoseAll, faultfs.LoseAllButLast} {
					if err := r.findViolation(skip, loss, rng); err != nil {
						require.Regexp(t, "STALE|LOST", err.Error())
						t.Log(err)
						return
					}
				}
			}
			t.Errorf("no cut goes wrong without the sync at line %s", off.line)
		})
	}
}
