#!/usr/bin/env escript
%%! +S 1 +sbwt none -start_epmd false
%%
%% A PD-PE on Erlang/OTP's diameter: pdpe.escript DICTIONARY connect|listen PORT, on loopback.
%%
%% It reads terms from standard input. {'PIR', Avps}, {'RAR', Avps} and {'ASR', Avps} send a
%% request, and {grant, Avps} sets what later initial CCRs get. It prints a line of JSON for each
%% message that arrives, with all that the dictionary finds wrong in it.

-module(pdpe).
-mode(compile).
-export([main/1, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-include_lib("diameter/include/diameter.hrl").

-define(RW, 16777256).
-define(BASE, diameter_gen_base_rfc6733).
-define(ORIGIN, #{'Origin-Host' => <<"pd.lab.example">>, 'Origin-Realm' => <<"lab.example">>}).

main([Dictionary, Role, Port]) ->
    {ok, [Forms]} = diameter_make:codec(Dictionary, [return, forms]),
    {ok, rw, Code} = compile:forms(Forms, [no_copt, no_ssa_opt]),
    {module, rw} = code:load_binary(rw, Dictionary, Code),
    ok = diameter:start(),
    ok = diameter:start_service(pdpe, maps:to_list(?ORIGIN) ++ service()),
    {ok, _} = diameter:add_transport(pdpe, transport(Role, list_to_integer(Port))),
    print(started, #{}),
    obey().

service() ->
    [{'Vendor-Id', 11502},
     {'Product-Name', "Erlang/OTP"},
     {'Supported-Vendor-Id', [10415, 11502, 13019]},
     {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 11502}, {'Auth-Application-Id', [?RW]}]]},
     {decode_format, map},
     {string_decode, false},
     {strict_arities, true},
     {strict_mbit, true},
     {application, [{alias, base}, {dictionary, ?BASE}, {module, ?MODULE}]},
     {application, [{alias, rw}, {dictionary, rw}, {module, ?MODULE},
                    {answer_errors, callback}, {request_errors, callback}]}].

transport("connect", Port) ->
    {connect, [{transport_config, [{ip, {127, 0, 0, 1}}, {raddr, {127, 0, 0, 1}}, {rport, Port}]}]};
transport("listen", Port) ->
    {listen, [{transport_config, [{ip, {127, 0, 0, 1}}, {port, Port}]}]}.

obey() ->
    case io:read('') of
        eof ->
            halt(0);
        {ok, {grant, Avps}} ->
            persistent_term:put(grant, Avps),
            print(granting, #{});
        {ok, {Command, Avps}} ->
            Address = ?ORIGIN#{'Auth-Application-Id' => ?RW,
                               'Destination-Host' => <<"pe.lab.example">>,
                               'Destination-Realm' => <<"lab.example">>},
            ok = diameter:call(pdpe, rw, [Command | maps:merge(Address, Avps)], [{timeout, 30000}])
    end,
    obey().

peer_up(_, {_, #diameter_caps{product_name = {_, Product}}}, State) ->
    print(up, #{product => Product}),
    State.

peer_down(_, _, State) -> State.

pick_peer([Peer | _], _, _, _) -> {ok, Peer}.

prepare_request(Packet, _, _) -> {send, Packet}.

prepare_retransmit(Packet, _, _) -> {send, Packet}.

handle_answer(Packet, _, _, _) -> report(answer, Packet).

handle_error(Reason, _, _, _) -> {error, Reason}.

handle_request(#diameter_packet{msg = ['CCR' | Request]} = Packet, _, _) ->
    report(request, Packet),
    Echo = maps:with(['Session-Id', 'Auth-Application-Id', 'CC-Request-Type', 'CC-Request-Number'],
                     Request),
    Grant = case Request of
                #{'CC-Request-Type' := 1} -> persistent_term:get(grant);
                _ -> #{}
            end,
    {reply, ['CCA' | maps:merge(maps:merge(Echo, ?ORIGIN), Grant#{'Result-Code' => [2001]})]}.

report(Event, #diameter_packet{msg = [Command | Fields], avps = Avps, errors = Errors}) ->
    Faults = [fault(Error) || Error <- Errors] ++ wrong_flags(Avps) ++ misplaced_session(Avps),
    print(Event, Fields#{command => Command, faults => Faults}).

fault({Result, #diameter_avp{code = Code}}) -> #{result => Result, avp => Code};
fault(Result) -> #{result => Result}.

%% OTP itself checks neither an AVP's flags against the dictionary, nor its place.
wrong_flags(Avps) ->
    [#{result => 3009, avp => Code}
     || #diameter_avp{name = Name, code = Code, is_mandatory = Mandatory} <- lists:flatten(Avps),
        Name /= undefined,
        Mandatory /= (element(2, rw:avp_header(Name)) band 16#40 /= 0)].

misplaced_session([#diameter_avp{code = 263} | _]) -> [];
misplaced_session(_) -> [#{result => 5008, avp => 263}].

print(Event, Fields) -> io:put_chars([json(Fields#{event => Event}), $\n]).

json(Map) when is_map(Map) ->
    [${, lists:join($,, [[json(Key), $:, json(Value)] || {Key, Value} <- maps:to_list(Map)]), $}];
json(List) when is_list(List) -> [$[, lists:join($,, [json(Value) || Value <- List]), $]];
json(Number) when is_integer(Number) -> integer_to_list(Number);
json(Atom) when is_atom(Atom) -> json(atom_to_binary(Atom));
json(#diameter_avp{name = Name}) -> json(Name);
json(Address) when is_tuple(Address) -> json(list_to_binary(inet:ntoa(Address)));
json(Binary) ->
    Octets = binary_to_list(Binary),
    case lists:all(fun(Octet) -> Octet >= 32 andalso Octet < 127 end, Octets) of
        true -> io_lib:write_string(Octets);
        false -> json(Octets)
    end.
