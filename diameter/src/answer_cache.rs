use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::{Builder, Fingerprint, Header, Message, avp};

/// Recent answers, by the fingerprints of their requests, so that a request that comes twice is
/// applied once (RFC 6733, 3). The oldest answers make room for new ones.
#[derive(Debug)]
pub struct AnswerCache {
    capacity: usize,
    answers: HashMap<Fingerprint, (Instant, Message)>,
    /// Each key with the time and size of the answer that was stored under it.
    by_age: VecDeque<(Fingerprint, Instant, usize)>,
    octets: usize,
}

impl Default for AnswerCache {
    fn default() -> Self {
        Self::new(Self::DEFAULT_CAPACITY)
    }
}

impl AnswerCache {
    pub const DEFAULT_CAPACITY: usize = 65_536;
    pub const MAX_OCTETS: usize = 32 << 20;
    /// A sender may use an End-to-End id again after this.
    pub const LIFETIME: Duration = Duration::from_mins(4);

    pub fn new(capacity: usize) -> Self {
        Self { capacity, answers: HashMap::default(), by_age: VecDeque::new(), octets: 0 }
    }

    /// The first answer again, addressed to this copy of the request.
    pub fn get(&self, now: Instant, key: Fingerprint, request: &Message) -> Option<Message> {
        let (stored, first) = self.answers.get(&key)?;
        (now < *stored + Self::LIFETIME).then(|| {
            let hop_by_hop = request.header().hop_by_hop;
            let mut again = Builder::new(Header { hop_by_hop, ..*first.header() });
            let own = first.avps().filter(|avp| avp.id() != avp::PROXY_INFO);
            for avp in own.chain(request.every(avp::PROXY_INFO)) {
                again.copy(&avp);
            }
            again.finish()
        })
    }

    /// Remembers `answer`. Call it once the change that the answer reports is certain.
    pub fn insert(&mut self, now: Instant, key: Fingerprint, answer: &Message) {
        let size = answer.as_bytes().len();
        self.answers.insert(key, (now, answer.compact()));
        self.by_age.push_back((key, now, size));
        self.octets += size;
        while let Some((key, stored, size)) = self.by_age.front()
            && (self.by_age.len() > self.capacity
                || self.octets > Self::MAX_OCTETS
                || *stored + Self::LIFETIME <= now)
        {
            if self.answers.get(key).is_some_and(|(latest, _)| latest == stored) {
                self.answers.remove(key);
            }
            self.octets -= size;
            self.by_age.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Origin, ResultCode, application, command};

    fn request(host: &str, session: &str, end_to_end: u32, hop_by_hop: u32) -> Message {
        let mut request = Builder::request(command::POLICY_INSTALL, application::RW);
        request.text(avp::SESSION_ID, session).text(avp::ORIGIN_HOST, host);
        request.group(avp::PROXY_INFO, |proxy| _ = proxy.u32(avp::PROXY_STATE, hop_by_hop));
        *request.header_mut() = Header { hop_by_hop, end_to_end, ..*request.header_mut() };
        request.finish()
    }

    fn key(request: &Message) -> Fingerprint {
        Fingerprint::of(&"lab".parse().unwrap(), request)
    }

    fn remember(cache: &mut AnswerCache, now: Instant, request: &Message) {
        let mut answer = Builder::answer(request, &Origin::new("pe", "lab").unwrap());
        answer.result(ResultCode::SUCCESS);
        cache.insert(now, key(request), &answer.finish());
    }

    #[test]
    fn a_repeat_by_another_path_gets_the_first_answer_with_its_own_routing() {
        let mut cache = AnswerCache::default();
        let now = Instant::now();
        remember(&mut cache, now, &request("pd", "s", 1, 10));
        let repeat = request("PD", "s", 1, 20);
        let again = cache.get(now, key(&repeat), &repeat).unwrap();
        assert_eq!((again.result(), again.header().hop_by_hop), (Some(ResultCode::SUCCESS), 20));
        assert!(again.every(avp::PROXY_INFO).eq(repeat.every(avp::PROXY_INFO)));
    }

    #[test]
    fn another_host_id_or_session_is_no_repeat() {
        let mut cache = AnswerCache::default();
        let now = Instant::now();
        remember(&mut cache, now, &request("pd", "s", 1, 0));
        for (host, session, id) in [("other", "s", 1), ("pd", "s", 2), ("pd", "t", 1)] {
            let other = request(host, session, id, 0);
            assert_eq!(cache.get(now, key(&other), &other), None);
        }
    }

    #[test]
    fn answers_leave_by_age_and_by_number() {
        let mut cache = AnswerCache::new(2);
        let now = Instant::now();
        let requests = [1, 2, 3].map(|id| request("pd", "s", id, 0));
        for request in &requests {
            remember(&mut cache, now, request);
        }
        assert_eq!(
            requests.each_ref().map(|r| cache.get(now, key(r), r).is_some()),
            [false, true, true]
        );
        assert_eq!(cache.get(now + AnswerCache::LIFETIME, key(&requests[2]), &requests[2]), None);
    }
}
