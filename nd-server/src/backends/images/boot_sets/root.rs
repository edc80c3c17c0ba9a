//! A clone that also answers the commands of its generation's boot set.

use super::Base;
use super::file::BootSet;
use super::learning::Learner;
use nd_base::{Errno, Op, Request};
use nd_proto::boot_set::{BLOCK, Command, HEADER_BYTES, Report};
use std::io;
use std::sync::{Arc, OnceLock};
use store::{Direct, Disk, Run, Store};

/// One open's view of a machine's root.
#[derive(Debug)]
struct BootRoot {
    clone: Arc<dyn Store>,
    base: Arc<Base>,
    learner: Learner,
    /// Opened by the first command, and then kept, even if a newer set takes its place.
    set: OnceLock<Option<BootSet>>,
}

impl Learner {
    /// `clone`, which is of `base`, with the commands added.
    pub fn add_commands(&self, clone: Arc<dyn Store>, base: Base) -> Arc<dyn Store> {
        Arc::new(BootRoot { clone, base: base.into(), learner: self.clone(), set: OnceLock::new() })
    }
}

impl BootRoot {
    /// It may wait for the disk.
    fn set(&self) -> Option<&BootSet> {
        self.set.get_or_init(|| BootSet::open(&self.learner.folder, &self.base.generation)).as_ref()
    }

    fn set_with(&self, id: u32) -> Result<&BootSet, Errno> {
        self.set().filter(|set| set.header.id == id).ok_or(Errno::ESTALE)
    }

    fn obey(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        match (request.op, Command::at(request.offset)) {
            (Op::Read, Some(Command::Describe)) if data.len() == HEADER_BYTES => {
                data.copy_from_slice(
                    &self.set().map_or([0; HEADER_BYTES], |set| set.header.emit()),
                );
                Ok(())
            }
            (Op::Read, Some(Command::File { id, offset })) => self
                .set_with(id)?
                .file
                .perform(&Request { offset: offset.into(), ..*request }, data),
            (Op::Read, Some(Command::Changed { id })) => {
                self.mark_changed(self.set_with(id)?, data)
            }
            (Op::Write, Some(Command::Report)) => {
                let report: Report = Report::parse(data).map_err(|_| Errno::EINVAL)?;
                self.learner.report(self.base.clone(), report);
                Ok(())
            }
            _ => Err(Errno::EINVAL),
        }
    }

    fn mark_changed(&self, set: &BootSet, bits: &mut [u8]) -> Result<(), Errno> {
        if bits.len() != set.header.changed_bytes() {
            return Err(Errno::EINVAL);
        }
        bits.fill(0);
        for (position, block) in set.index.blocks().enumerate() {
            let is_changed: bool = !self.clone.is_unchanged(block * BLOCK..(block + 1) * BLOCK);
            bits[position / 8] |= u8::from(is_changed) << (position % 8);
        }
        Ok(())
    }
}

impl Store for BootRoot {
    fn size(&self) -> u64 {
        self.clone.size()
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if request.is_command() {
            self.obey(request, data)
        } else {
            self.clone.perform(request, data)
        }
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        if !request.is_command() {
            return self.clone.direct(request);
        }
        let set: &BootSet = self.set.get()?.as_ref()?;
        match (request.op, Command::at(request.offset)?) {
            (Op::Read, Command::File { id, offset }) if id == set.header.id => {
                let in_file = Request { offset: offset.into(), ..*request };
                set.file.direct(&in_file).filter(|_| in_file.end() <= set.file.size())
            }
            _ => None,
        }
    }

    /// The set is in the same folder as the clone.
    fn disk(&self, request: &Request) -> Option<&Arc<Disk>> {
        self.clone.disk(if request.is_command() { &Request::FLUSH } else { request })
    }

    fn serialises_writes(&self) -> bool {
        self.clone.serialises_writes()
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        self.clone.run_at(offset, most)
    }

    fn flush_count(&self) -> Option<u64> {
        self.clone.flush_count()
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self.learner.add_commands(self.clone.clone().for_writer()?, (*self.base).clone()))
    }
}
