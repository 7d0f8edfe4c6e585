#include "textflag.h"

GLOBL ·handlerAddress(SB), NOPTR, $4
DATA ·handlerAddress(SB)/4, $interrupt<>(SB)

// The kernel calls this with a siginfo in R1, and restores every register afterwards.
TEXT interrupt<>(SB), NOSPLIT|NOFRAME, $0
	MOVW	8(R1), R2	// si_code
	CMP	$0x80, R2	// SI_KERNEL
	BNE	done
	MOVW	R2, ·pressed(SB)
	MOVW	$1, R0		// kill(1, SIGCHLD)
	MOVW	$17, R1
	MOVW	$37, R7
	SWI	$0
done:
	WORD	$0xe12fff1e	// bx lr: the kernel's return code may be Thumb

GLOBL ·ignoreAddress(SB), NOPTR, $4
DATA ·ignoreAddress(SB)/4, $ignore<>(SB)

TEXT ignore<>(SB), NOSPLIT|NOFRAME, $0
	WORD	$0xe12fff1e	// bx lr

GLOBL ·filterAddress(SB), NOPTR, $4
DATA ·filterAddress(SB)/4, $filter<>(SB)

TEXT filter<>(SB), NOSPLIT|NOFRAME, $0
	MOVW	8(R1), R3	// si_code, which only the kernel can make positive
	CMP	$0, R3
	BLE	done
	MOVW	·runtimeHandler(SB), R3
	B	(R3)
done:
	WORD	$0xe12fff1e	// bx lr

GLOBL ·abortAddress(SB), NOPTR, $4
DATA ·abortAddress(SB)/4, $abort<>(SB)

// If init has aborted itself, this makes the system calls that are listed in crashCalls.
TEXT abort<>(SB), NOSPLIT|NOFRAME, $0
	MOVW	8(R1), R2	// si_code
	CMN	$6, R2		// SI_TKILL, whose sender cannot be forged
	BNE	done
	MOVW	12(R1), R2	// si_pid
	CMP	$1, R2
	BNE	done
	MOVW	$·crashCalls(SB), R4
next:
	MOVW.P	4(R4), R7
	CMP	$0, R7
	BEQ	done
	MOVM.IA.W	(R4), [R0-R3]
	SWI	$0
	B	next
done:
	WORD	$0xe12fff1e	// bx lr
