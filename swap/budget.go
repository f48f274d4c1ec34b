package swap

import "time"

// BudgetLevel says which records are worth writing, going by Options.WriteBudget. It is advice: Write enforces nothing.
type BudgetLevel uint8

// The levels.
const (
	WriteAll  BudgetLevel = iota
	WriteHot              // the budget is spent, so only what has been read is worth writing
	WriteNone             // 125% of it is spent
)

const (
	day = 24 * time.Hour
	// maxDebt bounds how far the budget can be overdrawn. Kept records are written whatever its level.
	maxDebt = 30 * day
)

// BudgetLevel reports how much of the write budget is left. The budget is a token bucket
// that holds a day's worth, and refills at WriteBudget a day. It has the needs of WriteThen.
func (s *Store) BudgetLevel() BudgetLevel {
	if s.env.opts.WriteBudget == 0 {
		return WriteAll
	}
	var fullAt Time
	s.writers.withTable(func() { fullAt = s.env.chargeBudget() })
	untilFull := time.Duration(fullAt - s.env.now())
	switch {
	case untilFull >= day+day/4:
		return WriteNone
	case untilFull >= day:
		return WriteHot
	}
	return WriteAll
}

// chargeBudget takes what has been written since the last call from the bucket. The bucket is
// kept as the time at which it will be full again, which needs no refilling, and it returns that.
func (e *environment) chargeBudget() Time {
	if e.opts.WriteBudget == 0 {
		return 0
	}
	written, now := e.state.bytesWritten.Load(), e.now()
	cost := float64(written-e.state.bytesCharged) / float64(e.opts.WriteBudget) * float64(day)
	owed := float64(max(e.state.budgetFullAt-now, 0)) + cost
	e.state.budgetFullAt = now.Add(time.Duration(min(owed, float64(maxDebt))))
	e.state.bytesCharged = written
	return e.state.budgetFullAt
}

// budgetAllowsReprieves reports whether a quarter of the bucket is left. The last quarter is for new records.
func (e *environment) budgetAllowsReprieves() bool {
	return e.opts.WriteBudget == 0 || time.Duration(e.chargeBudget()-e.now()) < day/4*3
}
