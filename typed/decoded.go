package typed

import (
	"reflect"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/swapcache/swapcache/internal/gate"
	"github.com/swapcache/swapcache/kv"
)

// object is a decoded value. No two writes to a store have one version, so that alone says whose it is.
type object[V any] struct {
	value   V
	version kv.Version
}

// decodedTier holds objects that may be out of date. A nil one holds none.
type decodedTier[V any] struct {
	gate    gate.Gate // ristretto panics if a call races its Close
	objects *ristretto.Cache[string, *object[V]]
	cost    func(V) int64
	least   int64 // that an object takes, with ristretto's tables
}

func newDecodedTier[V any](budget int64, cost func(V) int64) (*decodedTier[V], error) {
	// A counter takes about 3 B, and there should be ten for each object.
	counters := max(budget/128, 1024)
	objects, err := ristretto.NewCache(&ristretto.Config[string, *object[V]]{
		NumCounters: counters, MaxCost: max(budget-4*counters, 1), BufferItems: 64, IgnoreInternalCost: true,
	})
	return &decodedTier[V]{objects: objects, cost: cost, least: 160 + int64(reflect.TypeFor[object[V]]().Size())}, err
}

func (t *decodedTier[V]) enter() (gate.Pass, bool) {
	if t == nil {
		return 0, false
	}
	return t.gate.Enter()
}

func (t *decodedTier[V]) get(key string) *object[V] {
	pass, ok := t.enter()
	if !ok {
		return nil
	}
	found, _ := t.objects.Get(key)
	t.gate.Leave(pass)
	return found
}

func (t *decodedTier[V]) keep(key string, value V, version kv.Version, encodedLen int) {
	cost := 2 * int64(encodedLen)
	if t != nil && t.cost != nil {
		cost = max(t.cost(value), 0)
	}
	if pass, ok := t.enter(); ok {
		defer t.gate.Leave(pass)
		t.objects.Set(key, &object[V]{value, version}, t.least+cost)
	}
}

func (t *decodedTier[V]) drop(key string) {
	if pass, ok := t.enter(); ok {
		defer t.gate.Leave(pass)
		t.objects.Del(key)
	}
}

func (t *decodedTier[V]) close() {
	if t != nil && t.gate.Shut() {
		t.gate.Drain()
		t.objects.Close()
	}
}
