#include "textflag.h"

TEXT ·LoadBarrier(SB), NOSPLIT, $0-0
	DMB $0x9 // ISHLD
	RET

TEXT ·StoreBarrier(SB), NOSPLIT, $0-0
	DMB $0xa // ISHST
	RET

TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVD from+0(FP), R0
	MOVD to+8(FP), R1

next:
	PRFM (R0), PSTL1KEEP
	ADD  $64, R0
	CMP  R1, R0
	BLO  next
	RET

TEXT ·Pause(SB), NOSPLIT, $0-0
	YIELD
	RET
