//! `nd-client read`: a unit's bytes, to standard output.

use super::explain;
use crate::disk::{Disk, DiskOptions, MAX_REQUEST};
use crate::target::Target;
use crate::unit_spec::UnitSpec;
use anyhow::{Context, Result, ensure};
use nd_base::{Access, BlockDevice, Errno, Op, Progress, Request, parse_size};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::{ops::Range, os::fd::AsFd};

const READ_AHEAD: usize = 4;

/// The arguments of `nd-client read`.
#[derive(clap::Args, Debug)]
pub struct ReadArgs {
    /// The unit, as in nd0 or ndp0
    unit: UnitSpec,
    /// Where to start
    #[arg(long, value_name = "BYTES", value_parser = parse_size, default_value_t = 0)]
    offset: u64,
    /// How much to read [default: to the unit's end]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    length: Option<u64>,
}

/// Copies the range to standard output. It fails before any output if the range runs past the unit's end.
pub fn read(target: &Target, &ReadArgs { ref unit, offset, length }: &ReadArgs) -> Result<()> {
    let mut disk = Disk::open(&unit.locate(target)?, unit, DiskOptions::roomy(Access::ReadOnly))?;
    let size = disk.geometry().size;
    let end = length.map_or(size.max(offset), |length| offset.saturating_add(length));
    ensure!(
        end <= size,
        "{unit} has {size} bytes, and that runs past its end: lower --offset or --length"
    );
    // This bypasses the standard library's line buffer, which would search disk blocks for line ends.
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    copy_out(&mut disk, offset..end, &mut out).with_context(|| format!("cannot read {unit}"))
}

struct Chunk {
    offset: u64,
    data: Vec<u8>,
    result: Option<Result<(), Errno>>,
}

/// `range` need not be whole blocks.
pub(super) fn copy_out(disk: &mut Disk, range: Range<u64>, out: &mut dyn Write) -> Result<()> {
    let block = u64::from(disk.geometry().block_size);
    let mut next: u64 = range.start / block * block;
    let end: u64 = range.end.next_multiple_of(block);
    let mut chunks: VecDeque<Chunk> = VecDeque::new();
    while next < end || !chunks.is_empty() {
        while next < end && chunks.len() < READ_AHEAD {
            let length = (end - next).min(MAX_REQUEST.into());
            if !disk.submit(next, Request::new(Op::Read, next, length as u32), &[]) {
                break;
            }
            chunks.push_back(Chunk { offset: next, data: vec![0; length as usize], result: None });
            next += length;
        }
        disk.wait(None);
        disk.poll(&mut |progress| {
            let (Progress::Data { tag, .. } | Progress::Done { tag, .. }) = progress;
            match (progress, chunks.iter_mut().find(|chunk| chunk.offset == tag)) {
                (Progress::Data { at, bytes, .. }, Some(chunk)) => {
                    chunk.data[at..][..bytes.len()].copy_from_slice(bytes)
                }
                (Progress::Done { result, .. }, Some(chunk)) => chunk.result = Some(result),
                (_, None) => {}
            }
        });
        while let Some(Chunk { offset, data, result: Some(result) }) =
            chunks.pop_front_if(|chunk| chunk.result.is_some())
        {
            result
                .map_err(|errno| explain(disk, errno))
                .with_context(|| format!("at byte {offset}"))?;
            let from = range.start.saturating_sub(offset) as usize;
            let to: usize = data.len().min((range.end - offset) as usize);
            out.write_all(&data[from..to])?;
        }
    }
    Ok(())
}
