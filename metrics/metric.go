package metrics

import (
	"fmt"
	"math"
	"slices"
)

// Metric is one series. A Metric is a small value, safe to copy and for concurrent use, and updating
// it never allocates. Once the series is removed, by any process, or the store is closed, updates are ignored.
type Metric interface{ Counter | Gauge | Histogram }

// The words of each type's cell.
const (
	counterWhole, counterFraction word = 1, 2
	gaugeValue, gaugeProcess      word = 1, 2
	histogramSum                  word = 1 // its buckets are the tail
)

// Counter only ever rises. What a process has added stays when it ends.
type Counter struct{ cell cell }

// Inc adds one.
func (c Counter) Inc() { c.Add(1) }

// Add adds n.
func (c Counter) Add(n uint64) {
	if c.cell.head != nil {
		c.cell.addAt(&c.cell.head[counterWhole], n)
	}
}

// AddFloat is Add for totals such as seconds. It refuses what is negative or not finite.
func (c Counter) AddFloat(delta float64) error {
	if !(delta >= 0) || math.IsInf(delta, 1) {
		return fmt.Errorf("metrics: add %v to a counter: it must be finite, and zero or more", delta)
	}
	c.cell.addFloat(counterFraction, delta)
	return nil
}

// Value returns the total.
func (c Counter) Value() float64 {
	return float64(c.cell.load(counterWhole)) + c.cell.loadFloat(counterFraction)
}

// Gauge rises and falls. If it is PerProcess, this is the process's own share.
type Gauge struct{ cell cell }

// Set replaces the value.
func (g Gauge) Set(value float64) { g.cell.update(gaugeValue, func(float64) float64 { return value }) }

// Add adds delta, which may be negative.
func (g Gauge) Add(delta float64) { g.cell.addFloat(gaugeValue, delta) }

// Value returns the value.
func (g Gauge) Value() float64 { return g.cell.loadFloat(gaugeValue) }

// Histogram counts observations in buckets.
type Histogram struct {
	series series
	bounds []float64
}

// Observe counts a value in the first bucket whose bound is no less, and adds it to the sum.
// It ignores NaN, which would spoil the sum for good. A process killed in here may leave the value out of the sum.
func (h Histogram) Observe(value float64) {
	if math.IsNaN(value) || h.series.head == nil {
		return
	}
	i, _ := slices.BinarySearch(h.bounds, value)
	h.series.addAt(&h.series.tail[i], 1)
	h.series.addFloat(histogramSum, value)
}
