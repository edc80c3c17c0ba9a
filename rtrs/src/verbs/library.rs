//! Finding the libraries' functions at run time, so that programs start on machines without them.

use super::abi::*;
use crate::Error;
use libc::sockaddr;
use libloading::Library;
use std::ffi::{c_int, c_uint, c_void};
use std::sync::OnceLock;

macro_rules! functions {
    ($($file:literal { $($name:ident($($argument:ty),*) $(-> $result:ty)?;)* })*) => {
        pub struct Api {
            $($(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*)*
        }

        fn load() -> Result<Api, Error> {
            $(// SAFETY: these libraries' initialisers ask nothing of their caller.
            let library = unsafe { Library::new($file) }.map_err(|_| Error::NoLibrary($file))?;
            // Never unloaded, so its functions stay valid.
            let library = std::mem::ManuallyDrop::new(library);
            $(// SAFETY: the type is that of the function's C declaration, in this major version.
            let $name = *unsafe { library.get(stringify!($name)) }.map_err(|_| Error::NoLibrary($file))?;)*)*
            Ok(Api { $($($name,)*)* })
        }
    };
}

functions! {
    "libibverbs.so.1" {
        ibv_query_device(*mut ibv_context, *mut ibv_device_attr) -> c_int;
        ibv_alloc_pd(*mut ibv_context) -> *mut c_void;
        ibv_dealloc_pd(*mut c_void) -> c_int;
        ibv_reg_mr(*mut c_void, *mut u8, usize, c_int) -> *mut ibv_mr;
        ibv_dereg_mr(*mut ibv_mr) -> c_int;
        ibv_create_comp_channel(*mut ibv_context) -> *mut ibv_comp_channel;
        ibv_destroy_comp_channel(*mut ibv_comp_channel) -> c_int;
        ibv_create_cq(*mut ibv_context, c_int, *mut c_void, *mut ibv_comp_channel, c_int) -> *mut c_void;
        ibv_destroy_cq(*mut c_void) -> c_int;
        ibv_get_cq_event(*mut ibv_comp_channel, *mut *mut c_void, *mut *mut c_void) -> c_int;
        ibv_ack_cq_events(*mut c_void, c_uint);
    }
    "librdmacm.so.1" {
        rdma_get_devices(*mut c_int) -> *mut *mut ibv_context;
        rdma_create_event_channel() -> *mut rdma_event_channel;
        rdma_destroy_event_channel(*mut rdma_event_channel);
        rdma_get_cm_event(*mut rdma_event_channel, *mut *mut rdma_cm_event) -> c_int;
        rdma_ack_cm_event(*mut rdma_cm_event) -> c_int;
        rdma_create_id(*mut rdma_event_channel, *mut *mut rdma_cm_id, usize, c_int) -> c_int;
        rdma_destroy_id(*mut rdma_cm_id) -> c_int;
        rdma_migrate_id(*mut rdma_cm_id, *mut rdma_event_channel) -> c_int;
        rdma_set_option(*mut rdma_cm_id, c_int, c_int, *const c_int, usize) -> c_int;
        rdma_bind_addr(*mut rdma_cm_id, *const sockaddr) -> c_int;
        rdma_get_src_port(*mut rdma_cm_id) -> u16;
        rdma_listen(*mut rdma_cm_id, c_int) -> c_int;
        rdma_resolve_addr(*mut rdma_cm_id, *const sockaddr, *const sockaddr, c_int) -> c_int;
        rdma_resolve_route(*mut rdma_cm_id, c_int) -> c_int;
        rdma_create_qp(*mut rdma_cm_id, *mut c_void, *mut ibv_qp_init_attr) -> c_int;
        rdma_destroy_qp(*mut rdma_cm_id);
        rdma_connect(*mut rdma_cm_id, *const rdma_conn_param) -> c_int;
        rdma_accept(*mut rdma_cm_id, *const rdma_conn_param) -> c_int;
        rdma_reject(*mut rdma_cm_id, *const u8, u8) -> c_int;
        rdma_disconnect(*mut rdma_cm_id) -> c_int;
    }
}

pub fn api() -> Result<&'static Api, Error> {
    static API: OnceLock<Result<Api, Error>> = OnceLock::new();
    API.get_or_init(load).as_ref().map_err(|error| *error)
}
