/* For LD_PRELOAD. It makes a thread of a Rust program panic, by failing its next look at the clock.
 * To choose the thread, make a file with its name in the folder $STOP_CLOCK. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time)
{
	char thread[16] = "", path[4096];
	int saved = errno;

	prctl(PR_GET_NAME, thread);
	snprintf(path, sizeof path, "%s/%s", getenv("STOP_CLOCK"), thread);
	if (unlink(path) == 0) {
		errno = EINVAL;
		return -1;
	}
	errno = saved;
	return syscall(SYS_clock_gettime, clock, time);
}
