// Package httpcache tests package httpstorage through github.com/gregjones/httpcache. It is a module of
// its own, so that swapcache does not depend on that. .ci/adapters runs it.
package httpcache
