//! `nd-client write`: standard input, onto a unit.

use super::{explain, read::copy_out};
use crate::disk::{Disk, DiskOptions, MAX_REQUEST};
use crate::target::Target;
use crate::unit_spec::UnitSpec;
use anyhow::{Context, Result, bail, ensure};
use nd_base::{Access, BlockDevice, Op, Progress, Refusal, Request, parse_size};
use nd_sys::wait_readable;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

/// The arguments of `nd-client write`.
#[derive(clap::Args, Debug)]
pub struct WriteArgs {
    /// The unit, as in nd0
    unit: UnitSpec,
    /// Where to start
    #[arg(long, value_name = "BYTES", value_parser = parse_size, default_value_t = 0)]
    offset: u64,
}

/// Copies standard input onto the unit, and returns once that is durable.
pub fn write(target: &Target, &WriteArgs { ref unit, offset }: &WriteArgs) -> Result<()> {
    ensure!(!unit.unit.is_public(), "cannot write {unit}: {}", Refusal::ReadOnly);
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let disk = Disk::open(&unit.locate(target)?, unit, DiskOptions::roomy(Access::ReadWrite))?;
    let size = disk.geometry().size;
    let known_length = match input.metadata()? {
        file if file.is_file() => file.len().saturating_sub(input.stream_position()?),
        _ => 0,
    };
    ensure!(
        offset.saturating_add(known_length) <= size,
        "{unit} has {size} bytes, and that runs past its end: nothing was written"
    );

    let mut writer = Writer { disk, in_flight: 0 };
    let failure = || format!("cannot write {unit}");
    let has_fitted: bool = writer.copy_in(&mut input, offset).with_context(failure)?;
    writer.flush().with_context(failure)?;
    if !has_fitted {
        bail!(
            "{unit} has {size} bytes, and the input runs past its end: only what fits was written"
        );
    }
    Ok(())
}

struct Writer {
    disk: Disk,
    in_flight: usize,
}

impl Writer {
    /// Returns whether all of the input fitted. Blocks that it covers only in part keep their other bytes.
    fn copy_in(&mut self, input: &mut File, offset: u64) -> Result<bool> {
        let block = self.disk.geometry().block_size as usize;
        let size: u64 = self.disk.geometry().size;
        let mut start = offset - offset % block as u64;
        let mut buffer = vec![0; MAX_REQUEST as usize];
        copy_out(&mut self.disk, start..offset, &mut buffer.as_mut_slice())?;
        let mut filled = (offset - start) as usize;
        loop {
            while wait_readable([Some(input.as_fd())], Some(Instant::now())) == 0 {
                self.step(Some(input.as_fd()))?;
            }
            let count = input.read(&mut buffer[filled..])?;
            let room = (size - start).min(buffer.len() as u64) as usize;
            let has_overrun: bool = filled + count > room;
            let has_ended: bool = count == 0;
            filled = room.min(filled + count);
            if has_ended && !filled.is_multiple_of(block) {
                self.drain()?;
                let rest = start + filled as u64..start + filled.next_multiple_of(block) as u64;
                copy_out(&mut self.disk, rest, &mut &mut buffer[filled..])?;
                filled = filled.next_multiple_of(block);
            }
            let whole = filled - filled % block;
            self.submit(Request::new(Op::Write, start, whole as u32), &buffer[..whole])?;
            if has_ended || has_overrun {
                return Ok(!has_overrun);
            }
            buffer.copy_within(whole..filled, 0);
            start += whole as u64;
            filled -= whole;
        }
    }

    fn submit(&mut self, request: Request, data: &[u8]) -> Result<()> {
        while !self.disk.submit(request.offset, request, data) {
            self.step(None)?;
        }
        self.in_flight += 1;
        self.step(None)
    }

    fn step(&mut self, input: Option<BorrowedFd<'_>>) -> Result<()> {
        let mut failure = None;
        self.disk.wait(input);
        self.disk.poll(&mut |progress| {
            if let Progress::Done { result, .. } = progress {
                self.in_flight -= 1;
                failure = failure.or(result.err());
            }
        });
        match (failure, self.disk.fault()) {
            (Some(errno), _) => Err(explain(&self.disk, errno)),
            (None, Some(fault)) => Err(fault.into()),
            (None, None) => Ok(()),
        }
    }

    fn drain(&mut self) -> Result<()> {
        while self.in_flight > 0 {
            self.step(None)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.drain()?;
        self.submit(Request::FLUSH, &[])?;
        self.drain()
    }
}
