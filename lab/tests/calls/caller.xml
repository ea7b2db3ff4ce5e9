<?xml version="1.0" encoding="UTF-8" ?>
<!-- A phone behind a NAT: its SDP names an address that its media never comes from. -->
<scenario name="caller">
  <send retrans="500"><![CDATA[
    INVITE sip:bob@lab.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@lab.example>;tag=a
    To: <sip:bob@lab.example>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=alice 1 1 IN IP4 10.0.0.2
    s=-
    c=IN IP4 10.0.0.2
    t=0 0
    m=audio 5004 RTP/AVP 8
    b=AS:96
  ]]></send>
  <recv response="200"/>
  <send><![CDATA[
    ACK sip:bob@lab.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@lab.example>;tag=a
    To: <sip:bob@lab.example>;tag=b
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>
  <!-- At most 30 seconds of A-law. The proxy holds the BYE back until it has seen enough. -->
  <nop><action><exec rtp_stream="silence.alaw,30,8"/></action></nop>
  <send retrans="500"><![CDATA[
    BYE sip:bob@lab.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@lab.example>;tag=a
    To: <sip:bob@lab.example>;tag=b
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
