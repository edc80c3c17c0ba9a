//! `ndctl accept`, for the disks of `user` lines.

use super::Admin;
use nd_control::{Reply, accept::AcceptRequest};

impl Admin {
    pub(super) fn accept(&self, _request: &AcceptRequest) -> Reply {
        Reply::refused("no disk waits to be accepted: `ndctl status` shows what is offline")
    }
}
