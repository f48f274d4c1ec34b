package metrics_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
)

func TestMain(m *testing.M) { testkit.Roles{"work": workRole}.Main(m) }

type set struct {
	Started metrics.Counter `metric:"started"`
	Up      metrics.Gauge   `metric:"up" scope:"process"`
	Seen    metrics.Gauge   `metric:"seen"`
}

// workRole adds one to each metric. It then waits if it is to, and ends without a Close.
func workRole(args []string) error {
	var m set
	if err := must(metrics.New(must(kv.Open(kv.Options{Shared: args[0]})))).Declare(&m); err != nil {
		return err
	}
	m.Started.Inc()
	m.Up.Add(1)
	m.Seen.Add(1)
	if len(args) > 1 {
		fmt.Println("ready")
		testkit.Listen()
	}
	return nil
}

func TestGaugeOfAKilledProcessLeavesTheSum(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store")
	_, r := open(t, kv.Options{Shared: path})
	start := func() *testkit.Child {
		child := testkit.Start(t, "work", path, "wait")
		child.Expect("ready")
		return child
	}
	children := []*testkit.Child{start(), start(), start()}
	assert.Equal(t, map[string]float64{"started": 3, "up": 3, "seen": 3}, gathered(t, r))
	children[1].Kill()
	assert.Equal(t, map[string]float64{"started": 3, "up": 2, "seen": 3}, gathered(t, r))
	start() // in the same slot, but from zero
	assert.Equal(t, map[string]float64{"started": 4, "up": 3, "seen": 4}, gathered(t, r))

	require.NoError(t, must(r.Gauge(metrics.Desc{Name: "up", PerProcess: true})).Remove())
	assert.Equal(t, map[string]float64{"started": 4, "seen": 4}, gathered(t, r))
}

func TestShortLivedWorkersLeaveOnlyTheirCounts(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store")
	s, r := open(t, kv.Options{Shared: path})
	workers := testkit.Steps(200)
	var first kv.Stats
	for i := 0; i < workers; i += 2 {
		a, b := testkit.Start(t, "work", path), testkit.Start(t, "work", path)
		a.Finish()
		b.Finish()
		if i == 0 {
			first = s.Stats()
		}
	}
	assert.Equal(t, map[string]float64{"started": float64(workers), "seen": float64(workers)}, gathered(t, r))
	// A scrape walks the entries, so with these flat its time is too.
	assert.LessOrEqual(t, s.Stats().Entries, first.Entries+1)
	assert.Equal(t, first.Memory, s.Stats().Memory)
}

func TestSharesOfThoseWhoHaveLeftAreReclaimed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store")
	s, r := open(t, kv.Options{Shared: path})
	desc := metrics.Desc{Name: "busy", Labels: []string{"worker"}, PerProcess: true}
	must(must(r.Gauge(desc)).With("parent")).Set(1)
	for worker := range 100 {
		theirs := must(kv.Open(kv.Options{Shared: path}))
		must(must(must(metrics.New(theirs)).Gauge(desc)).With(fmt.Sprint(worker))).Set(1)
		require.NoError(t, theirs.Close())
	}
	assert.EqualValues(t, 3, s.Stats().Entries, "the family, the parent's share and the last worker's")
	assert.Equal(t, map[string]float64{"busy|parent": 1}, gathered(t, r))
}
