// Package prom exports a store's metrics and statistics through the Prometheus client.
// Both are the whole store's, so scrape one process, or any one at a time: a sum over processes would count them again.
package prom
