//! All that etcd has of a cluster but its records and latches.

use std::collections::BTreeMap;

use etcd_client::{GetOptions, KeyValue, Txn, TxnOp, TxnOpResponse, TxnResponse};

use crate::{
    Fault, Head, Leader, Member, Settings,
    connection::Etcd,
    keys::{self, Key, Keys},
    values::{decode, text},
};

/// More members than this are not read.
const MAX_MEMBERS: i64 = 256;

#[derive(Clone, Debug, Default)]
pub struct View {
    /// Revisions of different etcd clusters cannot be compared.
    pub etcd_id: u64,
    pub revision: i64,
    pub head: Option<Head>,
    pub leader: Option<Leader>,
    /// The member to which the last leader has handed over.
    pub successor: Option<String>,
    pub settings: Settings,
    pub members: BTreeMap<String, Member>,
}

/// What a transaction has read.
pub(crate) fn entries(response: &TxnResponse) -> impl Iterator<Item = KeyValue> {
    response.op_responses().into_iter().flat_map(|response| match response {
        TxnOpResponse::Get(mut found) => found.take_kvs(),
        _ => Vec::new(),
    })
}

impl View {
    pub(crate) async fn read(etcd: Etcd, keys: &Keys) -> Result<Self, Fault> {
        let singles = [keys::HEAD, keys::LEADER, keys::SUCCESSOR, keys::SETTINGS];
        let mut reads = Vec::from(singles.map(|name| TxnOp::get(keys.of(name), None)));
        let members = GetOptions::new().with_prefix().with_limit(MAX_MEMBERS);
        reads.push(TxnOp::get(keys.of(keys::MEMBERS), Some(members)));
        let response = etcd.kv().txn(Txn::new().and_then(reads)).await?;
        let header = response.header().map(|header| (header.cluster_id(), header.revision()));
        let (etcd_id, revision) = header.unwrap_or_default();
        let mut view = Self { etcd_id, revision, ..Self::default() };
        for entry in entries(&response) {
            match keys.read(entry.key()) {
                Some(Key::Head) => view.head = Some(Head::read(&entry)?),
                Some(Key::Leader) => view.leader = Some(Leader::read(&entry)),
                Some(Key::Successor) => view.successor = Some(text(&entry)),
                Some(Key::Settings) => view.settings = decode(&entry)?,
                Some(Key::Member(node)) => {
                    view.members.extend(decode(&entry).ok().map(|it| (node_name(node), it)));
                }
                _ => {}
            }
        }
        Ok(view)
    }

    /// Takes what a member now says, or its end. Returns what it said before.
    pub fn note_member(&mut self, node: String, member: Option<Member>) -> Option<Member> {
        let before = self.members.remove(&node);
        let has_room = i64::try_from(self.members.len()).is_ok_and(|count| count < MAX_MEMBERS);
        self.members.extend(member.filter(|_| has_room).map(|member| (node, member)));
        before
    }
}

pub(crate) fn node_name(in_key: &str) -> String {
    format!("{:.64}", rwgate_text::escape(in_key))
}
