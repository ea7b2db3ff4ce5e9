//! The host's interfaces and addresses, as they are and as they change.

use std::{collections::HashSet, net::IpAddr, time::Duration};

use anyhow::{Context, Result};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use rtnetlink::{
    Handle,
    constants::{RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK},
    packet_core::{NetlinkMessage, NetlinkPayload},
    packet_route::{
        RouteNetlinkMessage,
        address::{AddressAttribute, AddressMessage},
        link::{
            InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
        },
    },
    sys::{AsyncSocket, SocketAddr},
};
use rwgate_dataplane::{Host, Interface};
use tokio::sync::mpsc;

fn interface(link: LinkMessage) -> Interface {
    let header = &link.header;
    let carrier = header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
    let mut interface = Interface { index: header.index, carrier, ..Interface::default() };
    let is_ethernet = header.link_layer_type == LinkLayerType::Ether;
    let mut parent = None;
    let mut tag = None;
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Address(mac) if is_ethernet => interface.mac = mac.try_into().ok(),
            LinkAttribute::Link(index) => parent = Some(index),
            LinkAttribute::LinkInfo(infos) => {
                for info in infos {
                    match info {
                        LinkInfo::Kind(kind) => interface.kind = Some(kind.to_string()),
                        LinkInfo::Data(InfoData::Vlan(vlan)) => {
                            tag = vlan.iter().find_map(|info| {
                                if let InfoVlan::Id(id) = info { Some(*id) } else { None }
                            });
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    Interface { vlan: parent.zip(tag), ..interface }
}

/// The address itself and, in IPv4, its subnet's broadcast address.
fn addresses(message: &AddressMessage) -> Vec<IpAddr> {
    let mut local = None;
    let mut address = None;
    let mut all = Vec::new();
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(found) => local = Some(found),
            AddressAttribute::Address(found) => address = Some(found),
            AddressAttribute::Broadcast(found) => all.push(found.into()),
            _ => {}
        }
    }
    if let Some(IpAddr::V4(address)) = address
        && let length @ 1..31 = message.header.prefix_len
    {
        all.push(IpAddr::V4((address.to_bits() | u32::MAX >> length).into()));
    }
    // On a point-to-point link, `address` is the far end's.
    all.extend(local.or(address));
    all
}

async fn view(handle: &Handle) -> Result<Host> {
    let interfaces = handle.link().get().execute().map_ok(interface).try_collect().await;
    let all: Result<Vec<_>, _> =
        handle.address().get().execute().map_ok(|message| addresses(&message)).try_collect().await;
    Ok(Host {
        interfaces: interfaces.context("cannot list the interfaces")?,
        addresses: all.context("cannot list the addresses")?.concat(),
    })
}

fn connect() -> Result<Handle> {
    let (connection, handle, _) =
        rtnetlink::new_connection().context("cannot open a netlink socket")?;
    tokio::spawn(connection);
    Ok(handle)
}

pub(crate) async fn look() -> Result<Host> {
    view(&connect()?).await
}

/// The present view, and a new one after each change.
pub(crate) async fn watch() -> Result<(Host, mpsc::Receiver<Host>)> {
    // Notices have a socket of their own, so that losing some cannot spoil a listing.
    let (mut connection, keep_open, mut notices) =
        rtnetlink::new_connection().context("cannot open a netlink socket")?;
    let groups = SocketAddr::new(0, RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR);
    connection.socket_mut().socket_mut().bind(&groups).context("cannot follow the interfaces")?;
    tokio::spawn(connection);
    let handle = connect()?;
    let first = view(&handle).await?;
    let (views, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let _keep_open = keep_open;
        while let Some((notice, _)) = notices.next().await {
            let mut deleted = Deleted::default();
            deleted.note(&notice);
            while let Some(Some((notice, _))) = notices.next().now_or_never() {
                deleted.note(&notice);
            }
            let mut host = loop {
                match view(&handle).await {
                    Ok(host) => break host,
                    Err(error) => tracing::error!("{error:#}"),
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            };
            for interface in &mut host.interfaces {
                interface.is_new = deleted.unknown || deleted.indexes.contains(&interface.index);
            }
            if views.send(host).await.is_err() {
                return;
            }
        }
    });
    Ok((first, receiver))
}

/// The interfaces that were deleted since the last view.
#[derive(Default)]
struct Deleted {
    indexes: HashSet<u32>,
    /// Notices were lost.
    unknown: bool,
}

impl Deleted {
    fn note(&mut self, notice: &NetlinkMessage<RouteNetlinkMessage>) {
        match &notice.payload {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link)) => {
                self.indexes.insert(link.header.index);
            }
            NetlinkPayload::Overrun(_) => self.unknown = true,
            _ => {}
        }
    }
}
