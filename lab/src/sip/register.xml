<?xml version="1.0" encoding="UTF-8" ?>
<scenario name="register">
  <send><![CDATA[
    REGISTER sip:lab.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:[callee]>;tag=register
    To: <sip:[callee]>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Max-Forwards: 70
    Contact: <sip:[service]@[local_ip]:[local_port]>
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
