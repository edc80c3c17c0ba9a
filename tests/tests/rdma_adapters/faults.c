/* Preloaded into nd-server, on real soft-RoCE. Each fault lasts while its file exists, and adds a byte to it when it strikes. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <infiniband/verbs.h>
#include <rdma/rdma_cma_abi.h>
#include <sys/syscall.h>
#include <unistd.h>

static int strikes(const char *fault) {
    int file = open(fault, O_WRONLY | O_APPEND);
    if (file < 0) return 0;
    syscall(SYS_write, file, ".", 1);
    close(file);
    return 1;
}

static int (*real_post_send)(struct ibv_qp *, struct ibv_send_wr *, struct ibv_send_wr **);

/* As bnxt_re's provider does: what comes before a SEND_WITH_INV is posted, and that is refused. */
static int post_send(struct ibv_qp *pair, struct ibv_send_wr *first, struct ibv_send_wr **bad) {
    struct ibv_send_wr *before = NULL, *refused = first;
    for (; refused && refused->opcode != IBV_WR_SEND_WITH_INV; refused = refused->next) before = refused;
    if (!refused || !strikes("/run/no-invalidation")) return real_post_send(pair, first, bad);
    if (before) {
        before->next = NULL;
        int status = real_post_send(pair, first, bad);
        before->next = refused;
        if (status) return status;
    }
    *bad = refused;
    return EINVAL;
}

struct ibv_qp *ibv_create_qp(struct ibv_pd *domain, struct ibv_qp_init_attr *attributes) {
    if (domain->context->ops.post_send != post_send) {
        real_post_send = domain->context->ops.post_send;
        domain->context->ops.post_send = post_send;
    }
    typeof(ibv_create_qp) *real = dlvsym(RTLD_NEXT, "ibv_create_qp", "IBVERBS_1.1");
    return real(domain, attributes);
}

/* Linux's answer to a thread with other credentials than the descriptor's, when it asks for an event. */
ssize_t write(int file, const void *bytes, size_t length) {
    const struct ucma_abi_get_event *command = bytes;
    if (length == sizeof *command && command->cmd == UCMA_CMD_GET_EVENT && strikes("/run/no-events")) {
        errno = EACCES;
        return -1;
    }
    return syscall(SYS_write, file, bytes, length);
}
