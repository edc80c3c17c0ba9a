/* An RTRS and RNBD client for tests, which sends what it is told to, right or wrong. It shares no code with nd.
 *
 * It reads one command to a line, and prints one line for each. P and Q number its paths, each of one connection.
 *
 *   connect P SESSION ADDRESS PORT MAGIC CONNECTIONS   from and to ADDRESS; over 1 connection leaves it half made
 *   info P NAME                                        the info exchange
 *   open P MODE NAME                                   prints "device ID"
 *   send P CHUNK DEVICE OP SECTOR LENGTH FILL          starts an I/O; a write's bytes are all FILL
 *   answer P CHUNK                                     waits for it; a read prints "data FILL"
 *   io P CHUNK DEVICE OP SECTOR LENGTH FILL            send, then answer
 *   peek P CHUNK                                       like answer, but prints "pending" rather than wait
 *   borrow P Q                                         P takes the address and key of Q's chunks
 *   mute P                                             stops answering heartbeats
 *   end P                                              waits for the server to close P; prints seconds since last use
 *   drop P                                             disconnects
 *
 * Otherwise the line is "ok", "error ERRNO", "rejected ERRNO", "closed", or "denied" for a remote access error.
 */
#include <endian.h>
#include <err.h>
#include <fcntl.h>
#include <netdb.h>
#include <poll.h>
#include <rdma/rdma_cma.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define NEED(condition) do { if (!(condition)) err(1, "%s", #condition); } while (0)

enum { PATHS = 32, CHUNKS = 16, MAX_DATA = 16384, QUEUE = 32, PENDING = -1, HEARTBEAT = 8, HEARTBEAT_ACK = 9 };

struct path {
    struct rdma_event_channel *events;
    struct rdma_cm_id *id;
    struct ibv_pd *domain;
    struct ibv_cq *completions;
    struct ibv_mr *region;
    /* How it ended, if it has. */
    const char *fate;
    bool muted, informed;
    double used_at, ended_at;
    uint64_t depth, chunk_size, offset_bits, address, key;
    int results[CHUNKS];
    size_t read_lengths[CHUNKS];
    struct { uint8_t info_request[272], info_response[24], chunks[CHUNKS][MAX_DATA + 512]; } memory;
};

static struct path paths[PATHS];

static void put(uint8_t *to, int size, uint64_t value) {
    for (int i = 0; i < size; i++) to[i] = value >> 8 * i;
}

static uint64_t get(const uint8_t *from, int size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | from[size];
    return value;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static char *word(void) {
    char *next = strtok(NULL, " \n");
    if (!next) errx(2, "a command is too short");
    return next;
}

static uint64_t number(void) { return strtoull(word(), NULL, 0); }

static uint64_t number_below(uint64_t limit) {
    uint64_t value = number();
    if (value >= limit) errx(2, "%lu is not below %lu", value, limit);
    return value;
}

static void receive(struct path *p, void *buffer, size_t length) {
    struct ibv_sge entry = { (uintptr_t)buffer, length, p->region->lkey };
    struct ibv_recv_wr work = { .sg_list = &entry, .num_sge = length > 0 }, *bad;
    NEED(ibv_post_recv(p->id->qp, &work, &bad) == 0);
}

static void post(struct path *p, enum ibv_wr_opcode op, void *from, size_t length, uint64_t to, uint32_t immediate) {
    struct ibv_sge entry = { (uintptr_t)from, length, p->region->lkey };
    struct ibv_send_wr *bad, work = {
        .opcode = op, .sg_list = &entry, .num_sge = length > 0, .send_flags = IBV_SEND_SIGNALED,
        .imm_data = htobe32(immediate), .wr.rdma = { to, to ? p->key : 0 },
    };
    p->used_at = now();
    NEED(ibv_post_send(p->id->qp, &work, &bad) == 0);
}

static void take_completion(struct path *p, const struct ibv_wc *done) {
    if (done->status != IBV_WC_SUCCESS) {
        if (!p->fate) p->fate = done->status == IBV_WC_REM_ACCESS_ERR ? "denied" : "closed";
    } else if (done->opcode == IBV_WC_RECV) {
        p->address = get(p->memory.info_response + 8, 8);
        p->key = get(p->memory.info_response + 16, 4);
        p->informed = true;
    } else if (done->opcode == IBV_WC_RECV_RDMA_WITH_IMM) {
        uint32_t value = be32toh(done->imm_data), chunk = value & 0x7ffff;
        receive(p, NULL, 0);
        if (value >> 28 == HEARTBEAT) {
            if (!p->muted) post(p, IBV_WR_RDMA_WRITE_WITH_IMM, NULL, 0, 0, (uint32_t)HEARTBEAT_ACK << 28);
        } else if (value >> 28 == 1 && chunk < CHUNKS && p->results[chunk] == PENDING) {
            p->results[chunk] = value >> 19 & 0x1ff;
        } else {
            errx(1, "the server sent %#x, which answers nothing", value);
        }
    }
}

/* Takes in what has arrived on every path. */
static void pump(void) {
    for (struct path *p = paths; p < paths + PATHS; p++) {
        if (!p->id || p->fate) continue;
        struct rdma_cm_event *event;
        struct ibv_wc done;
        bool disconnected = false;
        if (rdma_get_cm_event(p->events, &event) == 0) {
            disconnected = event->event == RDMA_CM_EVENT_DISCONNECTED;
            rdma_ack_cm_event(event);
        }
        while (ibv_poll_cq(p->completions, 1, &done) > 0) take_completion(p, &done);
        if (disconnected && !p->fate) p->fate = "closed";
        if (p->fate) p->ended_at = now();
    }
}

#define AWAIT(p, condition) for (pump(); !(p)->fate && !(condition); pump()) usleep(1000)

static void drop(struct path *p) {
    rdma_disconnect(p->id);
    rdma_destroy_qp(p->id);
    NEED(!ibv_dereg_mr(p->region) && !ibv_destroy_cq(p->completions) && !ibv_dealloc_pd(p->domain));
    rdma_destroy_id(p->id);
    rdma_destroy_event_channel(p->events);
    memset(p, 0, sizeof *p);
}

/* Waits for the next event, and copies its private data to `data`. */
static enum rdma_cm_event_type next_event(struct path *p, uint8_t data[56]) {
    struct rdma_cm_event *event;
    NEED(rdma_get_cm_event(p->events, &event) == 0);
    enum rdma_cm_event_type type = event->event;
    memset(data, 0, 56);
    if (event->param.conn.private_data_len >= 56) memcpy(data, event->param.conn.private_data, 56);
    rdma_ack_cm_event(event);
    return type;
}

static void connect_path(struct path *p) {
    uint8_t hello[56] = { 0 }, reply[56];
    put(hello + 28, 8, number());
    const char *address = word(), *port = word();
    put(hello + 2, 2, number());
    put(hello + 4, 2, 0x200);
    put(hello + 8, 2, number());
    put(hello + 10, 2, 1);
    put(hello + 12, 8, p - paths + 1);
    hello[44] = 1;

    struct addrinfo *from, *to, numeric = { .ai_flags = AI_NUMERICHOST };
    NEED(!getaddrinfo(address, "0", &numeric, &from) && !getaddrinfo(address, port, &numeric, &to));
    NEED((p->events = rdma_create_event_channel()) && !rdma_create_id(p->events, &p->id, NULL, RDMA_PS_TCP));
    NEED(!rdma_resolve_addr(p->id, from->ai_addr, to->ai_addr, 30000));
    NEED(next_event(p, reply) == RDMA_CM_EVENT_ADDR_RESOLVED && !rdma_resolve_route(p->id, 30000));
    NEED(next_event(p, reply) == RDMA_CM_EVENT_ROUTE_RESOLVED);
    freeaddrinfo(from);
    freeaddrinfo(to);

    NEED(p->domain = ibv_alloc_pd(p->id->verbs));
    NEED(p->completions = ibv_create_cq(p->id->verbs, 2 * QUEUE, NULL, NULL, 0));
    int access = IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE;
    NEED(p->region = ibv_reg_mr(p->domain, &p->memory, sizeof p->memory, access));
    struct ibv_qp_init_attr pair = {
        .send_cq = p->completions, .recv_cq = p->completions, .cap = { QUEUE, QUEUE, 1, 1 }, .qp_type = IBV_QPT_RC,
    };
    NEED(!rdma_create_qp(p->id, p->domain, &pair));
    receive(p, p->memory.info_response, sizeof p->memory.info_response);
    for (int i = 1; i < QUEUE; i++) receive(p, NULL, 0);

    struct rdma_conn_param request = {
        .private_data = hello, .private_data_len = sizeof hello, .retry_count = 7, .rnr_retry_count = 7,
    };
    p->used_at = now();
    NEED(!rdma_connect(p->id, &request));
    if (next_event(p, reply) != RDMA_CM_EVENT_ESTABLISHED) {
        printf("rejected %d\n", -(int16_t)get(reply + 4, 2));
        drop(p);
        return;
    }
    NEED(!fcntl(p->events->fd, F_SETFL, O_NONBLOCK));
    p->depth = get(reply + 6, 2);
    p->chunk_size = get(reply + 8, 4) + get(reply + 12, 4);
    for (p->offset_bits = 28; 1u << (28 - p->offset_bits) < p->depth;) p->offset_bits--;
    puts("ok");
}

/* Sends a message after `length` bytes of data. A chunk out of range goes to memory that is in range. */
static void request(struct path *p, int chunk, bool is_read, size_t length, const uint8_t *message, size_t size) {
    uint8_t *data = p->memory.chunks[chunk], *header = data + length + size;
    memcpy(data + length, message, size);
    put(header, 2, is_read ? 3 : 2);
    put(header + 2, 2, size);
    put(header + 4, 2, 0);
    put(header + 6, 2, length > 0);
    put(header + 8, 8, (uintptr_t)data);
    put(header + 16, 4, p->region->rkey);
    put(header + 20, 4, length);
    size_t skipped = is_read ? length : 0, end = length + size + (is_read ? 24 : 4);
    p->results[chunk] = PENDING;
    p->read_lengths[chunk] = skipped;
    post(p, IBV_WR_RDMA_WRITE_WITH_IMM, data + skipped, end - skipped,
         p->address + chunk % p->depth * p->chunk_size + skipped, (chunk << p->offset_bits) + length + size);
}

static int send_io(struct path *p) {
    uint8_t message[32] = { 4 };
    int chunk = number_below(CHUNKS);
    put(message + 4, 4, number());
    put(message + 16, 4, number());
    put(message + 8, 8, number());
    int op = message[16];
    size_t length = op <= 1 ? number_below(MAX_DATA + 1) : number();
    put(message + 20, 4, length);
    memset(p->memory.chunks[chunk], number(), MAX_DATA);
    request(p, chunk, op == 0 || op == 2, op <= 1 ? length : 0, message, sizeof message);
    return chunk;
}

static void print_result(struct path *p, int chunk) {
    const uint8_t *data = p->memory.chunks[chunk];
    if (p->results[chunk] == PENDING) puts(p->fate ? p->fate : "pending");
    else if (p->results[chunk]) printf("error %d\n", p->results[chunk]);
    else if (!p->read_lengths[chunk]) puts("ok");
    else if (memcmp(data, data + 1, p->read_lengths[chunk] - 1)) puts("data mixed");
    else printf("data %d\n", data[0]);
}

static void obey(const char *command) {
    struct path *p = paths + number_below(PATHS);
    if (!strcmp(command, "connect")) {
        connect_path(p);
    } else if (!strcmp(command, "info")) {
        strncpy((char *)p->memory.info_request + 2, word(), 254);
        post(p, IBV_WR_SEND, p->memory.info_request, sizeof p->memory.info_request, 0, 0);
        AWAIT(p, p->informed);
        puts(p->fate ? p->fate : "ok");
    } else if (!strcmp(command, "open")) {
        uint8_t message[264] = { 2, 0, 0, 0, number() };
        strncpy((char *)message + 6, word(), 254);
        request(p, 0, true, 56, message, sizeof message);
        AWAIT(p, p->results[0] != PENDING);
        if (p->results[0]) print_result(p, 0);
        else printf("device %lu\n", get(p->memory.chunks[0] + 4, 4));
    } else if (!strcmp(command, "io") || !strcmp(command, "answer")) {
        int chunk = strcmp(command, "io") ? (int)number_below(CHUNKS) : send_io(p);
        AWAIT(p, p->results[chunk] != PENDING);
        print_result(p, chunk);
    } else if (!strcmp(command, "peek")) {
        pump();
        print_result(p, number_below(CHUNKS));
    } else if (!strcmp(command, "end")) {
        AWAIT(p, false);
        printf("%d\n", (int)(p->ended_at - p->used_at));
    } else {
        if (!strcmp(command, "send")) {
            send_io(p);
        } else if (!strcmp(command, "borrow")) {
            const struct path *lender = paths + number_below(PATHS);
            p->address = lender->address;
            p->key = lender->key;
        } else if (!strcmp(command, "mute")) {
            p->muted = true;
        } else if (!strcmp(command, "drop")) {
            drop(p);
        } else {
            errx(2, "unknown command %s", command);
        }
        puts("ok");
    }
}

int main(void) {
    char line[512];
    setvbuf(stdin, NULL, _IONBF, 0);
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (;;) {
        while (poll(&(struct pollfd){ .fd = 0, .events = POLLIN }, 1, 200) == 0) pump();
        if (!fgets(line, sizeof line, stdin)) return 0;
        const char *command = strtok(line, " \n");
        if (command) obey(command);
    }
}
