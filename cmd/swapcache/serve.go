package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/memcache"
	"github.com/swapcache/swapcache/internal/cli/sizeflag"
	"github.com/swapcache/swapcache/metrics"
	"github.com/swapcache/swapcache/metrics/prom"
)

const listeningOn = "listening on "

// node is a running server. Its parts are nil until they have started.
type node struct {
	config *serveConfig
	log    *slog.Logger

	certificates *certificates // nil without -Z
	cache        *swapcache.Cache
	server       *memcache.Server
	listeners    []listener
	web          *http.Server
}

func serve(c *call) error {
	cfg := &c.serving
	if cfg.printVersion {
		_, err := fmt.Fprintln(c.out, "memcached", memcache.Version)
		return err
	}
	if err := cfg.settle(c.given); err != nil {
		return usageError{fmt.Errorf("serve: %w", err)}
	}
	if cfg.daemon && !isDaemon() {
		if err := startDaemon(c.out); err != nil {
			return fmt.Errorf("-d: %w", err)
		}
		return nil
	}
	level := [...]slog.Level{slog.LevelWarn, slog.LevelInfo, slog.LevelDebug}[min(cfg.verbosity, 2)]
	n := node{config: cfg, log: slog.New(slog.NewTextHandler(c.log, &slog.HandlerOptions{Level: level}))}
	reload := make(chan os.Signal, 1)
	for _, s := range reloadSignals {
		signal.Notify(reload, s)
	}
	defer signal.Stop(reload) // only after the cache has been saved
	ctx, restoreSignals := signal.NotifyContext(c.ctx, stopSignals...)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	err := n.start(ctx, stop, c.out)
	if err == nil {
		err = n.run(ctx, reload)
	}
	restoreSignals() // so that a second signal kills the process
	err = errors.Join(err, n.stop(cfg.shutdownTimeout))
	if cfg.pidFile != "" {
		removePIDFile(cfg.pidFile)
	}
	return err
}

// run waits for ctx to end. It fails if the cache stops serving, as it does when
// its shared file is deleted, so that a supervisor can start the server again.
func (n *node) run(ctx context.Context, reload <-chan os.Signal) error {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-reload:
			if n.certificates == nil {
				continue
			}
			if err := n.certificates.refresh(); err != nil {
				n.log.Error("keeping the old certificates", "error", err)
			}
		case <-tick.C:
			if _, err := n.cache.Len(); errors.Is(err, swapcache.ErrClosed) {
				return err
			}
		}
	}
}

// start opens the cache and starts the servers. It listens last, so that while the
// cache loads, a client is refused rather than kept waiting. The shutdown command calls stop.
func (n *node) start(ctx context.Context, stop func(), out io.Writer) (err error) {
	cfg := n.config
	if len(cfg.ignored) > 0 {
		n.log.Warn("ignoring memcached's flags that mean nothing here", "flags", strings.Join(cfg.ignored, " "))
	}
	opts := memcache.Options{
		IdleTimeout: cfg.idleTimeout, Protocol: cfg.protocol, NoFlushAll: cfg.noFlushAll, NoDumps: cfg.noDumps,
		SoleWriter: cfg.shared == "", Logger: n.log,
	}
	if cfg.allowShutdown {
		opts.Stop = stop
	}
	if err := n.loadSecrets(&opts); err != nil { // before -u, since they may be for root alone
		return err
	}
	if err := cfg.prepareProcess(n.log); err != nil {
		return err
	}
	if err := n.openCache(ctx); err != nil {
		return err
	}
	opts.MaxItem, opts.MaxConns = int(cfg.maxItem), cfg.maxConns
	n.server, err = memcache.New(n.cache, opts)
	if err != nil {
		return err
	}
	return n.listen(out)
}

// loadSecrets reads the files of -Z and -Y.
func (n *node) loadSecrets(opts *memcache.Options) error {
	if n.config.tls.enabled {
		n.certificates = &certificates{settings: &n.config.tls}
		opts.RefreshCerts = n.certificates.refresh
		if err := n.certificates.refresh(); err != nil {
			return err
		}
	}
	path := n.config.passwordFile
	if path == "" {
		return nil
	}
	file, err := os.ReadFile(path)
	if err == nil {
		opts.Users, err = memcache.ParseUsers(file)
	}
	if err != nil {
		return fmt.Errorf("-Y %s: %w", path, err)
	}
	return nil
}

func (n *node) openCache(ctx context.Context) (err error) {
	opts := n.config.cacheOptions(n.log)
	n.cache, err = openWhenFree(ctx, opts, n.config.dirTimeout)
	if err != nil {
		return err
	}
	memory := n.cache.Stats().Memory
	if memory.Locked < memory.Size {
		n.log.Warn("not all of the cache's RAM is locked, so the system may swap the rest out; raise ulimit -l",
			"locked", sizeflag.Size(memory.Locked), "of", sizeflag.Size(memory.Size))
	}
	return n.config.fitMaxItem(max(opts.Memory, memory.Size), n.log)
}

// listen starts to accept clients and scrapes, and says where.
func (n *node) listen(out io.Writer) (err error) {
	cfg := n.config
	var metricsAt net.Addr
	if cfg.metrics != "" {
		metricsAt, err = n.serveMetrics(cfg.metrics)
		if err != nil {
			return fmt.Errorf("-metrics: %w; give a free HOST:PORT", err)
		}
	}
	n.listeners, err = cfg.listen()
	if err != nil {
		return err
	}
	if cfg.pidFile != "" {
		if err := writePIDFile(cfg.pidFile); err != nil {
			return fmt.Errorf("-P: %w", err)
		}
	}
	cfg.warnOfExposure(n.listeners, n.log)
	for _, l := range n.listeners {
		var secure *tls.Config
		if l.useTLS {
			secure = n.certificates.config()
		}
		go n.server.ServeTLS(l, secure)
		fmt.Fprintf(out, "%s%v\n", listeningOn, l.Addr())
	}
	if metricsAt != nil {
		fmt.Fprintf(out, "metrics on http://%v/metrics\n", metricsAt)
	}
	if cfg.daemon {
		return cfg.detach()
	}
	return nil
}

// openWhenFree opens the cache. It waits up to timeout if another server has the directory, as the previous one does while it saves.
// The timeout is only for that wait. With OpenContext it would also cut short the reading of a large directory.
func openWhenFree(ctx context.Context, opts swapcache.Options, timeout time.Duration) (*swapcache.Cache, error) {
	const pause = 10 * time.Millisecond // each try also waits for the lock itself
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for first := true; ; first = false {
		cache, err := swapcache.Open(opts)
		if !errors.Is(err, swapcache.ErrBusy) {
			return cache, err
		}
		if ctx.Err() != nil {
			return nil, fmt.Errorf("%w; stop that store, give another -dir, or raise -dir-timeout", err)
		}
		if first {
			opts.Logger.Warn("waiting for another store to give up the directory", "dir", opts.Dir, "timeout", timeout)
		}
		time.Sleep(pause)
	}
}

func (n *node) serveMetrics(address string) (net.Addr, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	l, err := listenTCP(host, port)
	if err != nil {
		return nil, err
	}
	gatherer := prometheus.NewRegistry()
	gatherer.MustRegister(prom.NewStatsCollector(n.cache.Store()), n.server.Collector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	if registry, err := metrics.New(n.cache.Store()); err == nil {
		gatherer.MustRegister(prom.NewCollector(registry))
	} else {
		n.log.Warn("leaving out the metrics of the store's other users", "error", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 4}))
	n.web = &http.Server{Handler: mux, ReadTimeout: 5 * time.Second, WriteTimeout: 30 * time.Second, MaxHeaderBytes: 16 << 10}
	go func() {
		if err := n.web.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			n.log.Error("no longer serving metrics", "error", err)
		}
	}()
	return l.Addr(), nil
}

// stop shuts the server down. Clients get up to half of the time allowed, so that the rest is left for saving the cache.
func (n *node) stop(timeout time.Duration) error {
	if n.cache == nil {
		return nil
	}
	if timeout == 0 {
		timeout = math.MaxInt64
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	for _, l := range n.listeners {
		_ = l.Close() // here too, in case Serve has yet to be scheduled
	}
	if n.server != nil {
		draining, cancel := context.WithTimeout(ctx, timeout/2)
		defer cancel()
		n.server.Shutdown(draining)
	}
	if n.web != nil {
		_ = n.web.Close() // a scrape is not worth waiting for
	}
	err := n.cache.Shutdown(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w; raise -shutdown-timeout to save everything", err)
	}
	return err
}
