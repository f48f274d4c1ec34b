package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// crew is the worker processes, as their parent sees them.
type crew struct {
	*board
	kill  bool
	kills atomic.Int64
}

// run has the workers write and read until all the keys are stored and the deadline has passed.
func (c *crew) run(ctx context.Context, p *progress, deadline time.Time) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	working, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	for worker := range c.Workers {
		wg.Go(func() {
			usual := time.Duration(c.Workers) * 400 * time.Millisecond
			for life := usual; working.Err() == nil; {
				before := c.written(worker)
				if err := c.shift(working, worker, life); err != nil {
					fail(fmt.Errorf("worker %d: %w", worker, err))
				}
				// With large values, a worker may need longer to get anything done.
				if life *= 2; c.written(worker) > before {
					life = usual
				}
			}
		})
	}
	const tick = 10 * time.Millisecond
	for p.begin("storing", int64(c.Keys)); ctx.Err() == nil && p.done.Load() < int64(c.Keys); time.Sleep(tick) {
		p.done.Store(int64(c.stored()))
	}
	began := time.Now()
	for p.begin("sharing", int64(deadline.Sub(began))); ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(tick) {
		p.done.Store(int64(time.Since(began)))
	}
	stop()
	wg.Wait()
	return context.Cause(ctx)
}

// shift runs one process of a worker, until it is told to stop, or is killed at some moment of the given life.
func (c *crew) shift(ctx context.Context, worker int, life time.Duration) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	orders, err := json.Marshal(assignment{c.plan, worker})
	if err != nil {
		return err
	}
	var complaint strings.Builder
	cmd := exec.Command(self)
	cmd.Env, cmd.Stderr = append(os.Environ(), workerVariable+"="+string(orders)), &complaint
	cmd.SysProcAttr = ownGroup
	var leash io.Closer // the worker stops when this closes, so it cannot outlive its parent
	if leash, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	var axe <-chan time.Time
	if c.kill {
		axe = time.After(rand.N(life))
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case <-axe:
		_ = cmd.Process.Kill() // if it has just ended by itself, it has said why
		if err = <-ended; complaint.Len() == 0 {
			c.kills.Add(1)
			return nil
		}
	case <-ctx.Done():
		err = errors.Join(leash.Close(), <-ended)
	case err = <-ended:
	}
	if complaint.Len() > 0 {
		return errors.New(strings.TrimSpace(complaint.String()))
	}
	return err
}
