package metrics

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// Declare defines the metrics of the struct that set points to, and fills its fields in.
// A field is a Counter, a Gauge or a Histogram, or a Vec of one if it has labels. Structs
// within it are declared too, and other fields are left alone. The tags are
//
//	metric:"name"           required; "-" skips the field
//	help:"text"
//	labels:"code,method"    for a Vec
//	buckets:"0.1,1,10"      for a histogram
//	scope:"process"         for a gauge that is PerProcess; the default is "shared"
func (r *Registry) Declare(set any) error {
	v := reflect.ValueOf(set)
	if v.Kind() != reflect.Pointer || v.Elem().Kind() != reflect.Struct {
		return fmt.Errorf("metrics: Declare takes a pointer to a struct, not a %T, nor nil", set)
	}
	return r.declareFields(v.Elem())
}

// declarer is a pointer to a field that Declare can fill.
type declarer interface {
	declare(*Registry, Desc) error
}

func (v *Vec[M]) declare(r *Registry, desc Desc) error    { return v.define(r, desc) }
func (c *Counter) declare(r *Registry, desc Desc) error   { return declareOne(r, desc, c) }
func (g *Gauge) declare(r *Registry, desc Desc) error     { return declareOne(r, desc, g) }
func (h *Histogram) declare(r *Registry, desc Desc) error { return declareOne(r, desc, h) }

func declareOne[M Metric](r *Registry, desc Desc, m *M) error {
	if len(desc.Labels) > 0 {
		return errors.New("it has labels, so it must be a Vec")
	}
	v, err := newVec[M](r, desc)
	if err == nil {
		*m, err = v.With()
	}
	return err
}

func (r *Registry) declareFields(set reflect.Value) error {
	for field, value := range set.Fields() {
		if err := r.declareField(field, value); err != nil {
			return fmt.Errorf("metrics: field %s: %w", field.Name, err)
		}
	}
	return nil
}

func (r *Registry) declareField(field reflect.StructField, value reflect.Value) error {
	name, tagged := field.Tag.Lookup("metric")
	t := field.Type
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	// A struct that embeds a metric has its methods too.
	isMetric := t.PkgPath() == reflect.TypeFor[Desc]().PkgPath() && reflect.PointerTo(t).Implements(reflect.TypeFor[declarer]())
	switch {
	case name == "-":
		return nil
	case !isMetric && tagged:
		return fmt.Errorf("it has a metric tag, but it is a %v", field.Type)
	case !isMetric && field.Type.Kind() == reflect.Struct && (field.IsExported() || field.Anonymous):
		return r.declareFields(value)
	case !isMetric:
		return nil
	case !tagged:
		return errors.New(`it needs a tag such as metric:"name"`)
	case !value.CanSet():
		return errors.New("it must be exported")
	}
	desc, err := parseTags(name, field.Tag)
	if err != nil {
		return err
	}
	if field.Type.Kind() == reflect.Pointer {
		value.Set(reflect.New(t))
		value = value.Elem()
	}
	d, _ := reflect.TypeAssert[declarer](value.Addr())
	return d.declare(r, desc)
}

func parseTags(name string, tag reflect.StructTag) (Desc, error) {
	list := func(key string) []string { return strings.Fields(strings.ReplaceAll(tag.Get(key), ",", " ")) }
	desc := Desc{Name: name, Help: tag.Get("help"), Labels: list("labels")}
	for _, text := range list("buckets") {
		bound, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return desc, fmt.Errorf("bucket %q is not a number", text)
		}
		desc.Buckets = append(desc.Buckets, bound)
	}
	switch scope := tag.Get("scope"); scope {
	case "process":
		desc.PerProcess = true
	case "", "shared":
	default:
		return desc, fmt.Errorf(`scope is %q; it must be "process" or "shared"`, scope)
	}
	return desc, nil
}
