package swap

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// takeAll takes every turn, as readers that are at the device would.
func takeAll(t *testing.T, turns *readTurns) (held []turn) {
	t.Helper()
	for range cap(turns.held) {
		mine, ok := turns.take(time.Second)
		require.True(t, ok)
		held = append(held, mine)
	}
	return held
}

func TestCrowdOfReadersIsServedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const crowd = 3 * turnsPerRound
		turns, served := newReadTurns(), make(chan int, crowd)
		held := takeAll(t, turns)
		for i := range crowd {
			go func() {
				mine, ok := turns.take(time.Second)
				assert.True(t, ok)
				served <- i
				turns.giveBack(mine)
			}()
			synctest.Wait()
		}
		require.Empty(t, served)
		turns.giveBack(held[0])
		for i := range crowd {
			assert.Equal(t, i, <-served)
		}
		for _, mine := range held[1:] {
			turns.giveBack(mine)
		}
		synctest.Wait()
		assert.Zero(t, turns.inFlight.Load())
	})
}

func TestReadersOutwaitTheTimeoutWhileTheLineMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const crowd = 10
		turns, results := newReadTurns(), make(chan bool, crowd)
		held := takeAll(t, turns)
		for range crowd {
			go func() {
				_, ok := turns.take(time.Second)
				results <- ok
			}()
		}
		for _, mine := range held[:crowd] {
			time.Sleep(770 * time.Millisecond)
			turns.giveBack(mine)
			assert.True(t, <-results)
		}
	})
}

func TestHungDiskFailsEveryWaitingReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const crowd = 100
		turns, results, began := newReadTurns(), make(chan bool, crowd), time.Now()
		held := takeAll(t, turns)
		read := func() {
			_, ok := turns.take(time.Second)
			results <- ok
		}
		for range crowd {
			go read()
		}
		for range crowd {
			assert.False(t, <-results)
		}
		read()
		assert.False(t, <-results)
		assert.Equal(t, time.Second, time.Since(began), "they share one timeout, and a latecomer does not wait")

		// Once a read returns, readers wait their turn again.
		turns.giveBack(held[0])
		read()
		assert.True(t, <-results)
		go read()
		synctest.Wait()
		turns.giveBack(held[1])
		assert.True(t, <-results)
	})
}
