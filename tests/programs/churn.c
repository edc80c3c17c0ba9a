/* churn MIB PASSES PID: marks every page of MIB mebibytes, then checks and marks them again PASSES times.
 * Meanwhile a child, whose memory is locked, drops the page cache and stops and continues process PID. */
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE_WORDS = 512, STRIDE = 61 };

/* Acts once for each byte that it is sent. */
static int harass(int cues, pid_t victim) {
    int caches = open("/proc/sys/vm/drop_caches", O_WRONLY);
    char cue;
    if (caches < 0 || mlockall(MCL_CURRENT | MCL_FUTURE)) return 1;
    while (read(cues, &cue, 1) == 1) {
        if (pwrite(caches, "3", 1, 0) != 1 || kill(victim, SIGSTOP)) return 1;
        sleep(3);
        if (kill(victim, SIGCONT)) return 1;
    }
    return 0;
}

static uint64_t mark(size_t word, int pass) { return (word * 4 + pass + 1) * 0x9e3779b97f4a7c15u; }

int main(int count, char **words) {
    int cues[2], status;
    if (count != 4 || atoi(words[3]) < 2 || pipe(cues)) return 2;
    if (fork() == 0) {
        close(cues[1]);
        return harass(cues[0], atoi(words[3]));
    }
    size_t pages = (size_t)atoi(words[1]) * 256;
    uint64_t *memory = mmap(0, pages * 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) return 2;
    for (int pass = 0; pass <= atoi(words[2]); pass++) {
        for (size_t page = 0; page < pages; page++) {
            if (pass > 0 && page == pages / 2 && write(cues[1], "!", 1) != 1) return 2;
            /* At least one word in each sector. */
            for (size_t word = page * PAGE_WORDS; word < (page + 1) * PAGE_WORDS; word += STRIDE) {
                if (pass > 0 && memory[word] != mark(word, pass - 1)) {
                    printf("page %zu is wrong in pass %d\n", page, pass);
                    return 1;
                }
                memory[word] = mark(word, pass);
            }
        }
    }
    close(cues[1]);
    if (wait(&status) < 0 || status != 0) return 2;
    puts("every page is right");
    return 0;
}
