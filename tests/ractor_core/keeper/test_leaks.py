def test_nothing_grows_as_ractors_and_ports_come_and_go(script):
    script("""
        import asyncio, gc, sys, psutil

        async def churn(count):
            for number in range(count):
                port = Port()
                ractor = Ractor(lambda port: port.send((Ractor.current(), Ractor.receive())), port)
                ractor.send(Buffer(1), move=True)
                await port.areceive()
                await ractor.ajoin()
                if number % 2:
                    port.close()

        def census():
            gc.collect()
            (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
            Ractor.count()
            me = psutil.Process()
            keeper = me.children()[0]
            return me.num_fds(), keeper.num_fds(), me.num_threads(), sys.getallocatedblocks()

        asyncio.run(churn(20))
        census()
        before = census()
        asyncio.run(churn(200))
        growth = [after - earlier for earlier, after in zip(before, census())]
        assert max(growth[:2]) <= 2 and growth[2] == 0 and growth[3] < 100, growth
    """)


def test_received_messages_take_no_memory(script):
    script("""
        import os
        port = Port()
        for _ in range(200):
            port.send(bytes(100_000))
            port.receive()
        files = [f"/dev/fd/{name}" for name in os.listdir("/dev/fd") if int(name) > 2]
        held = sum(os.stat(file).st_blocks * 512 for file in files if os.path.exists(file))
        assert held < 1_000_000, held
    """)
