module github.com/swapcache/swapcache/internal/test/frameworks/httpcache

go 1.26.0

replace github.com/swapcache/swapcache => ../../../..

require (
	github.com/gregjones/httpcache v0.0.0-20190611155906-901d90724c79
	github.com/stretchr/testify v1.12.1
	github.com/swapcache/swapcache v0.0.0
)

require (
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/klauspost/compress v1.20.5 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/sys v0.50.0 // indirect
)
