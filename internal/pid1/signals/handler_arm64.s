#include "textflag.h"

GLOBL ·handlerAddress(SB), NOPTR, $8
DATA ·handlerAddress(SB)/8, $interrupt<>(SB)

// The kernel calls this with a siginfo in R1, and restores every register afterwards.
TEXT interrupt<>(SB), NOSPLIT|NOFRAME, $0
	MOVW	8(R1), R2	// si_code
	CMPW	$0x80, R2	// SI_KERNEL
	BNE	done
	MOVW	R2, ·pressed(SB)
	MOVD	$1, R0		// kill(1, SIGCHLD)
	MOVD	$17, R1
	MOVD	$129, R8
	SVC
done:
	RET

GLOBL ·ignoreAddress(SB), NOPTR, $8
DATA ·ignoreAddress(SB)/8, $ignore<>(SB)

TEXT ignore<>(SB), NOSPLIT|NOFRAME, $0
	RET

GLOBL ·filterAddress(SB), NOPTR, $8
DATA ·filterAddress(SB)/8, $filter<>(SB)

TEXT filter<>(SB), NOSPLIT|NOFRAME, $0
	MOVW	8(R1), R3	// si_code, which only the kernel can make positive
	CMPW	$0, R3
	BLE	done
	MOVD	·runtimeHandler(SB), R3
	JMP	(R3)
done:
	RET

GLOBL ·abortAddress(SB), NOPTR, $8
DATA ·abortAddress(SB)/8, $abort<>(SB)

// If init has aborted itself, this makes the system calls that are listed in crashCalls.
TEXT abort<>(SB), NOSPLIT|NOFRAME, $0
	MOVW	8(R1), R2	// si_code
	CMNW	$6, R2		// SI_TKILL, whose sender cannot be forged
	BNE	done
	MOVW	16(R1), R2	// si_pid
	CMPW	$1, R2
	BNE	done
	MOVD	$·crashCalls(SB), R9
next:
	LDP.P	16(R9), (R8, R0)
	CBZ	R8, done
	LDP.P	16(R9), (R1, R2)
	MOVD.P	8(R9), R3
	SVC
	B	next
done:
	RET
