#include "textflag.h"

TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ addr+0(FP), AX
	MOVQ lines+8(FP), CX

next:
	PREFETCHT0 (AX)
	ADDQ $64, AX
	DECQ CX
	JG   next
	RET

TEXT ·Pause(SB), NOSPLIT, $0-0
	PAUSE
	RET
