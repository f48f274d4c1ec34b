package clock

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestLongestTTLIsNotNever(t *testing.T) {
	assert.Equal(t, Never-1, Time(5).Add(math.MaxInt64))
}

func TestNextFindsTheEarliestAlarmThatHasGoneOff(t *testing.T) {
	var summary Alarm
	var alarms [3]Alarm
	var agenda Agenda
	for i, at := range []Time{30, 10, Never} {
		alarms[i].Advance(at)
		alarms[i].Advance(Never)
		summary.Advance(at)
	}
	next := func(now Time) (int, bool) {
		return agenda.Next(func() Time { return now }, &summary, len(alarms), func(i int) *Alarm { return &alarms[i] })
	}
	_, ok := next(9)
	assert.False(t, ok)
	i, ok := next(40)
	assert.True(t, ok && i == 1)
	alarms[1].Clear()
	_, ok = next(20)
	assert.False(t, ok)
	assert.Equal(t, Time(30), summary.Time())
}

func TestForecast(t *testing.T) {
	var f Forecast
	f.Reset(100)
	assert.Equal(t, Never, f.When(1))
	for _, at := range []Time{Never, 1e6 + 9, 1e6, 50, 1e3, Never - 1} {
		f.Add(at, 10)
	}
	assert.Equal(t, []Time{50, 1e3, 1e6, Never - 1}, []Time{f.When(10), f.When(11), f.When(30), f.When(1000)})
}

type settable struct {
	wall      Time
	monotonic time.Duration
}

func (s *settable) Monotonic() time.Duration    { return s.monotonic }
func (s *settable) Both() (Time, time.Duration) { return s.wall, s.monotonic }

func TestNewcomerSeesAJumpBackThatNobodyElseHas(t *testing.T) {
	var shared State
	source := &settable{wall: Time(100 * time.Hour)}
	first := NewSteady(source, &shared)
	first.Join()
	before := first.Now()
	source.wall -= Time(time.Hour)
	source.monotonic += Lag
	second := NewSteady(source, &shared)
	assert.InDelta(t, int64(before), int64(second.Now()), float64(2*tolerance))
	assert.InDelta(t, int64(before), int64(first.Now()), float64(2*tolerance), "the jump counts once")
}

func TestFirstExpiryWaitsOnlyForTheLag(t *testing.T) {
	var f Forecast
	for lag, want := range map[time.Duration]Time{1: 1e3, 1e4: 100 + 1e4, 1e9: 1e6} {
		f.SetLag(lag)
		f.Reset(100)
		assert.Equal(t, Never, f.When(50))
		f.Add(1e3, 1)
		f.Add(1e6, 99)
		assert.Equal(t, want, f.When(50))
	}
}

func TestOnlySweepsThatFindLittleAreHeldToOnePercent(t *testing.T) {
	assert.Zero(t, SweepCost(800, 100, time.Microsecond))
	var budget SweepBudget
	var spent time.Duration
	for now := Time(0); now < Time(1000*time.Second); now = now.Add(time.Second) {
		for budget.Allows(now) {
			cost := SweepCost(1000, 1, time.Microsecond)
			budget.Spend(now, cost)
			spent += cost
		}
	}
	assert.InDelta(t, 10, spent.Seconds(), 0.3)
}
