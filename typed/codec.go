package typed

import (
	"encoding"
	"encoding/json"
)

// Codec turns values into bytes and back. It is called from several goroutines at once.
type Codec[V any] interface {
	Encode(value V) ([]byte, error)
	// Decode may keep data.
	Decode(data []byte) (V, error)
}

// String returns the Codec that stores a string as it is.
func String() Codec[string] { return stringCodec{} }

type stringCodec struct{}

func (stringCodec) Encode(s string) ([]byte, error)    { return []byte(s), nil }
func (stringCodec) Decode(data []byte) (string, error) { return string(data), nil }

// JSON returns the Codec of encoding/json.
func JSON[V any]() Codec[V] { return jsonCodec[V]{} }

type jsonCodec[V any] struct{}

func (jsonCodec[V]) Encode(value V) ([]byte, error) { return json.Marshal(value) }

func (jsonCodec[V]) Decode(data []byte) (value V, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}

// Marshaler is a pointer to a V that marshals itself.
type Marshaler[V any] interface {
	*V
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

// Binary returns the Codec of a type with MarshalBinary and UnmarshalBinary, as in Binary[time.Time]().
func Binary[V any, P Marshaler[V]]() Codec[V] { return binaryCodec[V, P]{} }

type binaryCodec[V any, P Marshaler[V]] struct{}

func (binaryCodec[V, P]) Encode(value V) ([]byte, error) { return P(&value).MarshalBinary() }

func (binaryCodec[V, P]) Decode(data []byte) (value V, err error) {
	err = P(&value).UnmarshalBinary(data)
	return value, err
}
