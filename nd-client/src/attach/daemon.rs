//! The daemon's first thread, which makes and removes devices and answers the control sockets.

use super::control::{Call, Reply, Request, UnitStatus};
use super::driver::{Choice, Device, Driver};
use super::node::{self, Dev, Node};
use super::process::{self, Caller};
use super::unit::Attached;
use super::{AttachArgs, Policy, shutdown};
use crate::block_driver::{stop, ublk::DeviceId};
use crate::budget::MemoryBudget;
use crate::console::say;
use crate::disk::{Disk, DiskOptions};
use crate::recovery::{self, RecoveryRecord};
use crate::target::Target;
use crate::unit_spec::UnitSpec;
use anyhow::{Context, Result, bail, ensure};
use nd_base::UnitName;
use nd_sys::{Poller, Waker, mailbox, wait_readable};
use std::collections::BTreeMap;
use std::{os::fd::AsFd, sync::Arc};

struct Entry<'a> {
    node: Node<'a>,
    attached: Option<Attached>,
}

struct Daemon<'a> {
    dev: &'a Dev,
    driver: Driver,
    units: BTreeMap<UnitName, Entry<'a>>,
    calls: Poller,
    signalled: Waker,
    unit_ended: Waker,
    policy: Policy,
    budget: MemoryBudget,
}

/// Takes over the units that a killed daemon left, attaches all of the others or none, and returns when the last has
/// been detached.
pub fn run(target: Target, args: &AttachArgs, caller: &mut Caller) -> Result<()> {
    let dev = Dev::open()?;
    let has_records = args.units.iter().any(|spec| RecoveryRecord::of(spec.unit).is_some());
    let mut daemon = Daemon {
        dev: &dev,
        driver: Driver::open(if has_records { Choice::Ublk } else { args.driver })?,
        units: BTreeMap::new(),
        calls: Poller::new()?,
        signalled: stop::catch()?,
        unit_ended: Waker::new()?,
        policy: args.policy,
        budget: MemoryBudget::of_this_machine(),
    };
    dev.remove_stale()?;
    for unit in args.units.iter().map(|spec| spec.unit) {
        let node = Node::reserve(&dev, unit)?;
        daemon.calls.add(&node, unit.minor().into())?;
        daemon.units.insert(unit, Entry { node, attached: None });
    }
    process::protect_from_memory_pressure();
    let writers: usize = args.units.iter().filter(|spec| !spec.unit.is_public()).count();
    let options = DiskOptions::within(daemon.budget, args.access.into(), writers);
    let mut new: Vec<UnitSpec> = Vec::new();
    let waiting_disks = Arc::default();
    for spec in &args.units {
        let Some(record) = RecoveryRecord::of(spec.unit) else {
            new.push(spec.clone());
            continue;
        };
        let disk = Disk::resume(
            &target,
            spec,
            &record.disk,
            &record.journal(spec.unit)?,
            options,
            Arc::clone(&waiting_disks),
        )?;
        daemon.attach(spec.unit, disk, Some(record.device))?;
    }
    let disks = if new.is_empty() {
        Vec::new()
    } else {
        daemon.open_disks(target, new.clone(), options, caller)?
    };
    let attached = disks.into_iter().try_for_each(|(unit, disk)| daemon.attach(unit, disk, None));
    if let Err(error) = attached.and_then(|()| caller.release()) {
        for spec in &new {
            let _ = daemon.detach(spec.unit, || {});
        }
        return Err(error);
    }
    daemon.serve();
    Ok(())
}

impl Daemon<'_> {
    /// That may take for ever, so another thread does it while this one answers calls and watches the caller.
    fn open_disks(
        &mut self,
        target: Target,
        units: Vec<UnitSpec>,
        options: DiskOptions,
        caller: &Caller,
    ) -> Result<Vec<(UnitName, Disk)>> {
        let is_booting: bool = self.policy.is_diskless();
        let budget: MemoryBudget = self.budget;
        let open_all = move || -> Result<Vec<(UnitName, Disk)>> {
            let server = target.locate(&units.iter().map(|spec| spec.unit).collect::<Vec<_>>())?;
            let mut disks: Vec<(UnitName, Disk)> = Vec::new();
            for spec in &units {
                let journal = recovery::new_journal(spec.unit)?;
                let mut disk: Disk = Disk::open_in(&server, spec, options, Some(&journal))?;
                if is_booting && spec.unit == UnitName::ROOT {
                    disk.begin_boot(budget);
                }
                disks.push((spec.unit, disk));
            }
            Ok(disks)
        };
        let (postbox, opened) = mailbox()?;
        let opener = process::spawn("open".into(), move || postbox.post(open_all()))?;
        loop {
            let ready = wait_readable(
                [
                    caller.fd(),
                    Some(self.signalled.as_fd()),
                    Some(self.calls.as_fd()),
                    Some(opened.as_fd()),
                ],
                None,
            );
            let caller_or_signal = 0b11;
            if ready & caller_or_signal != 0 {
                bail!("attach was interrupted: run it again");
            }
            if let Some(disks) = opened.drain().next() {
                let _ = opener.join();
                return disks;
            }
            self.answer_calls();
        }
    }

    fn attach(&mut self, unit: UnitName, disk: Disk, recovered: Option<DeviceId>) -> Result<()> {
        let failure = || {
            format!(
                "the kernel would not make a device for {unit}: see `dmesg`, or try another --driver"
            )
        };
        let entry = self.units.get_mut(&unit).with_context(failure)?;
        let record = disk.record();
        let attached = Attached::new(
            &mut self.driver,
            unit,
            disk,
            recovered,
            self.policy,
            self.budget,
            self.unit_ended.clone(),
        );
        let device = entry.attached.insert(attached.with_context(failure)?).device;
        if let Device::Ublk(id) = device
            && recovered.is_none()
        {
            RecoveryRecord::save(unit, id, record)?;
        }
        self.driver.start(device).with_context(failure)?;
        entry.node.publish(&device.path())?;
        say(format_args!(
            "{} is {}, as {}",
            node::device_path(unit).display(),
            if recovered.is_some() { "taken over" } else { "attached" },
            device.path().display()
        ));
        Ok(())
    }

    fn serve(&mut self) {
        while !self.units.is_empty() {
            let sources = [self.signalled.as_fd(), self.unit_ended.as_fd(), self.calls.as_fd()];
            let is_signalled: bool = wait_readable(sources.map(Some), None) & 1 != 0;
            if is_signalled {
                self.signalled.clear();
                if !self.policy.is_diskless() {
                    self.detach_idle_units();
                } else if shutdown::check_root_is_read_only().is_ok() {
                    let units = self.units.values().filter_map(|entry| entry.attached.as_ref());
                    for attached in units {
                        attached.closer.request_close();
                    }
                }
            }
            self.answer_calls();
            self.unit_ended.clear();
            for unit in self.units_where(Attached::has_ended) {
                say(format_args!("{unit}: its device was stopped by another program"));
                report(self.detach(unit, || {}));
            }
        }
    }

    fn units_where(&self, test: impl Fn(&Attached) -> bool) -> Vec<UnitName> {
        let passes = |entry: &&Entry<'_>| entry.attached.as_ref().is_some_and(&test);
        self.units.values().filter(passes).map(|entry| entry.node.unit).collect()
    }

    fn detach_idle_units(&mut self) {
        for unit in self.units_where(|_| true) {
            report(self.dev.hold(unit).and_then(|held| {
                let synced = held
                    .sync_all()
                    .with_context(|| format!("cannot flush {unit}: see the server's log"));
                self.detach(unit, || drop(held)).and(synced)
            }));
        }
    }

    fn answer_calls(&mut self) {
        for unit in self.calls.ready().filter_map(|token| UnitName::from_minor(token as u8)) {
            let Some(entry) = self.units.get(&unit) else { continue };
            let Some((mut call, request)) = entry.node.accept().and_then(Call::take) else {
                continue;
            };
            let answer = match (request, &entry.attached) {
                (Request::Status, Some(attached)) => attached.status().into_reply(),
                (Request::Status, None) => UnitStatus::attaching(unit).into_reply(),
                (_, None) => Reply::Failed(format!(
                    "{unit} is still being attached: try again when `nd-client attach` has returned"
                )),
                (Request::Detach, Some(_)) => {
                    self.detach(unit, || call.answer(&Reply::Stopped)).into()
                }
                (Request::Shutdown, Some(attached)) => close(unit, attached).into(),
                (Request::Path(change), Some(attached)) => attached.change_paths(change).into(),
            };
            call.answer(&answer);
        }
    }

    /// `release_device` must make whoever holds the device close it.
    fn detach(&mut self, unit: UnitName, release_device: impl FnOnce()) -> Result<()> {
        if let Some(attached) = self.units.get(&unit).and_then(|entry| entry.attached.as_ref())
            && !attached.has_ended()
        {
            self.driver
                .stop(attached.device)
                .with_context(|| format!("cannot stop the device of {unit}: see `dmesg`"))?;
        }
        let Some(Entry { node, attached: Some(attached) }) = self.units.remove(&unit) else {
            return Ok(());
        };
        node.withdraw();
        release_device();
        attached.finish(&mut self.driver)
    }
}

fn close(unit: UnitName, attached: &Attached) -> Result<()> {
    shutdown::check_root_is_read_only()?;
    attached.closer.request_close();
    ensure!(
        attached.closer.wait(),
        "{unit} is still open: it is busy, or its server is away. See `nd-client status`"
    );
    Ok(())
}

fn report(outcome: Result<()>) {
    if let Err(error) = outcome {
        say(format_args!("{error:#}"));
    }
}
