//! The C structs and constants that we use. The macros also list each for the test against the system's headers.
#![allow(non_camel_case_types)]

use libc::sockaddr_storage;
use std::ffi::{c_int, c_void};

/// A `whole` struct is one that we allocate. Of a `prefix`, which the library allocates, we declare only the start.
/// A field with `=` has that path in C, or is not used if the path is empty.
macro_rules! structs {
    ($($extent:ident $name:ident { $($field:ident $(= $path:literal)?: $type:ty,)* })*) => {
        $(#[repr(C)]
        #[derive(Clone, Copy)]
        pub struct $name { $(pub $field: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                // SAFETY: every field is a number, a raw pointer or an optional function, so may be zero.
                unsafe { std::mem::zeroed() }
            }
        })*

        /// C expressions, each with the value that we take it to have.
        #[cfg(test)]
        fn layouts() -> Vec<(String, usize)> {
            let mut facts = Vec::new();
            $(let name = stringify!($name);
            if stringify!($extent) == "whole" {
                facts.push((format!("sizeof(struct {name})"), size_of::<$name>()));
            }
            $(if let Some(path) = [stringify!($field) $(, $path)?].last().filter(|path| !path.is_empty()) {
                facts.push((format!("offsetof(struct {name}, {path})"), std::mem::offset_of!($name, $field)));
                facts.push((format!("sizeof(((struct {name} *)0)->{path})"), size_of::<$type>()));
            })*)*
            facts
        }
    };
}

macro_rules! constants {
    ($($name:ident: $type:ty = $value:expr;)*) => {
        $(pub const $name: $type = $value;)*

        #[cfg(test)]
        const CONSTANTS: &[(&str, usize)] = &[$((stringify!($name), $name as usize),)*];
    };
}

type Post<W> = unsafe extern "C" fn(*mut ibv_qp, *mut W, *mut *mut W) -> c_int;

structs! {
    // The fast calls are inline functions in C, which go through this table.
    prefix ibv_context {
        before_poll = "": [usize; 12],
        poll_cq = "ops.poll_cq": Option<unsafe extern "C" fn(*mut c_void, c_int, *mut ibv_wc) -> c_int>,
        req_notify_cq = "ops.req_notify_cq": Option<unsafe extern "C" fn(*mut c_void, c_int) -> c_int>,
        before_post = "": [usize; 12],
        post_send = "ops.post_send": Option<Post<ibv_send_wr>>,
        post_recv = "ops.post_recv": Option<Post<ibv_recv_wr>>,
        after_post = "": [usize; 5],
        cmd_fd: c_int,
        async_fd: c_int,
    }
    whole ibv_device_attr {
        identity = "": [u64; 12],
        vendor = "": [u32; 4],
        max_qp_wr: c_int,
        entries = "": [u32; 4],
        max_cqe: c_int,
        between = "": [u32; 5],
        max_qp_init_rd_atom: c_int,
        rest = "": [u64; 9],
    }
    prefix ibv_comp_channel {
        context: *mut ibv_context,
        fd: c_int,
    }
    prefix ibv_qp {
        context: *mut ibv_context,
    }
    prefix ibv_mr {
        range = "": [usize; 4],
        handle: u32,
        lkey: u32,
        rkey: u32,
    }
    whole ibv_sge {
        addr: u64,
        length: u32,
        lkey: u32,
    }
    whole ibv_wc {
        wr_id: u64,
        status: u32,
        opcode: u32,
        vendor_err: u32,
        byte_len: u32,
        imm_data: u32,
        qp_num: u32,
        src_qp: u32,
        wc_flags: u32,
        rest = "": [u16; 4],
    }
    whole ibv_send_wr {
        wr_id: u64,
        next: *mut ibv_send_wr,
        sg_list: *mut ibv_sge,
        num_sge: c_int,
        opcode: u32,
        send_flags: u32,
        imm_or_key = "invalidate_rkey": u32,
        remote_addr = "wr.rdma.remote_addr": u64,
        rkey = "wr.rdma.rkey": u32,
        rest = "": [u64; 9],
    }
    whole ibv_recv_wr {
        wr_id: u64,
        next: *mut ibv_recv_wr,
        sg_list: *mut ibv_sge,
        num_sge: c_int,
    }
    whole ibv_qp_init_attr {
        qp_context: *mut c_void,
        send_cq: *mut c_void,
        recv_cq: *mut c_void,
        srq: *mut c_void,
        max_send_wr = "cap.max_send_wr": u32,
        max_recv_wr = "cap.max_recv_wr": u32,
        max_send_sge = "cap.max_send_sge": u32,
        max_recv_sge = "cap.max_recv_sge": u32,
        max_inline_data = "cap.max_inline_data": u32,
        qp_type: u32,
        sq_sig_all: c_int,
    }
    prefix rdma_event_channel {
        fd: c_int,
    }
    prefix rdma_cm_id {
        verbs: *mut ibv_context,
        channel: *mut rdma_event_channel,
        context: usize,
        qp: *mut ibv_qp,
        source = "route.addr.src_storage": sockaddr_storage,
        destination = "route.addr.dst_storage": sockaddr_storage,
    }
    whole rdma_conn_param {
        private_data: *const u8,
        private_data_len: u8,
        responder_resources: u8,
        initiator_depth: u8,
        flow_control: u8,
        retry_count: u8,
        rnr_retry_count: u8,
        srq: u8,
        qp_num: u32,
    }
    prefix rdma_cm_event {
        id: *mut rdma_cm_id,
        listen_id: *mut rdma_cm_id,
        event: u32,
        status: c_int,
        conn = "param.conn": rdma_conn_param,
    }
}

constants! {
    IBV_ACCESS_LOCAL_WRITE: c_int = 1;
    IBV_ACCESS_REMOTE_WRITE: c_int = 2;
    IBV_QPT_RC: u32 = 2;
    IBV_SEND_SIGNALED: u32 = 2;
    IBV_WR_RDMA_WRITE: u32 = 0;
    IBV_WR_RDMA_WRITE_WITH_IMM: u32 = 1;
    IBV_WR_SEND: u32 = 2;
    IBV_WR_RDMA_READ: u32 = 4;
    IBV_WR_SEND_WITH_INV: u32 = 9;
    IBV_WC_SUCCESS: u32 = 0;
    IBV_WC_WR_FLUSH_ERR: u32 = 5;
    IBV_WC_RETRY_EXC_ERR: u32 = 12;
    IBV_WC_RECV: u32 = 128;
    IBV_WC_WITH_IMM: u32 = 2;
    RDMA_PS_TCP: c_int = 0x0106;
    RDMA_OPTION_ID: c_int = 0;
    RDMA_OPTION_ID_AFONLY: c_int = 2;
    RDMA_CM_EVENT_ADDR_RESOLVED: u32 = 0;
    RDMA_CM_EVENT_ADDR_ERROR: u32 = 1;
    RDMA_CM_EVENT_ROUTE_RESOLVED: u32 = 2;
    RDMA_CM_EVENT_ROUTE_ERROR: u32 = 3;
    RDMA_CM_EVENT_CONNECT_REQUEST: u32 = 4;
    RDMA_CM_EVENT_REJECTED: u32 = 8;
    RDMA_CM_EVENT_ESTABLISHED: u32 = 9;
    RDMA_CM_EVENT_DISCONNECTED: u32 = 10;
    RDMA_CM_EVENT_DEVICE_REMOVAL: u32 = 11;
    RDMA_CM_EVENT_ADDR_CHANGE: u32 = 14;
    RDMA_CM_EVENT_TIMEWAIT_EXIT: u32 = 15;
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    #[test]
    fn layouts_and_constants_match_the_c_headers() {
        let constants = super::CONSTANTS.iter().map(|&(name, value)| (name.to_owned(), value));
        let checks: String = constants
            .chain(super::layouts())
            .map(|(fact, ours)| {
                format!("_Static_assert({fact} == {ours}, \"{fact} != {ours}\");\n")
            })
            .collect();
        assert!(checks.contains("offsetof(struct ibv_context, ops.post_send)"));
        let folder = tempfile::tempdir().unwrap();
        let source = folder.path().join("abi.c");
        let headers =
            "#include <stddef.h>\n#include <infiniband/verbs.h>\n#include <rdma/rdma_cma.h>";
        std::fs::write(&source, format!("{headers}\n{checks}")).unwrap();
        let output = Command::new("cc").arg("-fsyntax-only").arg(source).output().expect("cc");
        assert!(
            output.status.success(),
            "this test needs libibverbs-dev and librdmacm-dev; cc said:\n{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}
