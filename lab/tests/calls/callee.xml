<?xml version="1.0" encoding="UTF-8" ?>
<!-- Answers one call. It is run with -rtp_echo. -->
<scenario name="callee">
  <recv request="INVITE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=b
    [last_Call-ID:]
    [last_CSeq:]
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=bob 2 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 8
    b=AS:96
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
