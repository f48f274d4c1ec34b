package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
	"github.com/swapcache/swapcache/metrics/prom"
)

func printMetrics(c *call, store target) error {
	registry, err := metrics.New(store.Store)
	if err != nil && !errors.Is(err, kv.ErrFull) { // with no room to start any metrics, there are none
		return err
	}
	if c.json {
		return printMetricsJSON(c, registry)
	}
	gatherer := prometheus.NewRegistry()
	gatherer.MustRegister(prom.NewStatsCollector(store.Store))
	if registry != nil {
		gatherer.MustRegister(prom.NewCollector(registry))
	}
	families, errGather := gatherer.Gather() // which returns all that it can
	for _, f := range families {
		if _, err := expfmt.MetricFamilyToText(c.out, f); err != nil {
			return errors.Join(errGather, err)
		}
	}
	return errGather
}

// number is a float64 that JSON can hold: as a string, if it is not finite.
type number float64

func (n number) MarshalJSON() ([]byte, error) {
	if math.IsNaN(float64(n)) || math.IsInf(float64(n), 0) {
		return json.Marshal(fmt.Sprint(float64(n)))
	}
	return json.Marshal(float64(n))
}

func printMetricsJSON(c *call, registry *metrics.Registry) error {
	type series struct {
		Labels map[string]string
		Value  number
		Counts []uint64 `json:",omitempty"`
	}
	type family struct {
		Name, Help string
		Type       metrics.Type
		Buckets    []float64 `json:",omitempty"`
		Series     []series
	}
	if registry == nil {
		return c.printJSON([]family{})
	}
	families, err := registry.Gather()
	if err != nil {
		return err
	}
	out := make([]family, len(families))
	for i, f := range families {
		out[i] = family{Name: f.Name, Help: f.Help, Type: f.Type, Buckets: f.Buckets}
		for _, s := range f.Series {
			labels := map[string]string{}
			for j, name := range f.Labels {
				labels[name] = s.LabelValues[j]
			}
			out[i].Series = append(out[i].Series, series{labels, number(s.Value), s.Counts})
		}
	}
	return c.printJSON(out)
}
