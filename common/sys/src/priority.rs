//! The calling thread's claim on the processors.

use nix::errno::Errno;
use std::io;

/// From now on the thread runs only when no other wants the processor.
pub fn lower_priority() {
    let _ = set_policy(libc::SCHED_IDLE, 0);
}

/// Gives the thread the lowest real-time priority, or takes that away again.
pub fn set_real_time(is_real_time: bool) -> io::Result<()> {
    if is_real_time { set_policy(libc::SCHED_RR, 1) } else { set_policy(libc::SCHED_BATCH, 0) }
}

fn set_policy(policy: libc::c_int, sched_priority: libc::c_int) -> io::Result<()> {
    // SAFETY: the call only reads the parameter.
    Errno::result(unsafe {
        libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority })
    })?;
    Ok(())
}
