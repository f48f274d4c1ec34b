// Package fiber tests package fiberstorage through Fiber v2 and v3. It is a module of its own, so that
// swapcache does not depend on them. .ci/adapters runs it.
package fiber
