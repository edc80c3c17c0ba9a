//! SIGINT and SIGTERM as a descriptor.

use nd_sys::Waker;
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::{io, sync::OnceLock};

static STOP: OnceLock<Waker> = OnceLock::new();

extern "C" fn note_signal(_: libc::c_int) {
    let errno = Errno::last_raw();
    if let Some(stop) = STOP.get() {
        stop.wake();
    }
    Errno::set_raw(errno);
}

fn handle_signals(handler: SigHandler) -> io::Result<()> {
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        // SAFETY: our only handler loads an atomic and writes to an eventfd, which a handler may do.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

/// From now on, the two signals wake the result instead of ending the process.
pub fn catch() -> io::Result<Waker> {
    let fresh = Waker::new()?;
    let stop = STOP.get_or_init(|| fresh).clone();
    handle_signals(SigHandler::Handler(note_signal))?;
    Ok(stop)
}

/// Lets them end the process again.
pub fn release() -> io::Result<()> {
    handle_signals(SigHandler::SigDfl)
}
