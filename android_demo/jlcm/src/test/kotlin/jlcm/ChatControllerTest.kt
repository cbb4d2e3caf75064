package jlcm

import kotlinx.coroutines.flow.first
import kotlinx.coroutines.runBlocking
import java.util.concurrent.Semaphore
import kotlin.io.path.createTempDirectory
import kotlin.test.AfterTest
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFalse
import kotlin.test.assertNull
import kotlin.test.assertTrue

class ChatControllerTest {
    private val root = createTempDirectory().toFile()
    private val steps = Semaphore(1000)
    private val decoders = mutableListOf<ScriptedDecoder>()
    private val opened = mutableListOf<String>()
    private var onOpen = {}
    private var onStep: () -> Unit = steps::acquire
    private val engine = object : Engine {
        override val target = "onnx"

        override fun admit(manifest: Manifest) = Unit

        override fun open(bundle: Bundle, threads: Int): Decoder {
            onOpen()
            return ScriptedDecoder("Fine.") { onStep() }.also(decoders::add)
        }
    }
    private var controller = launch()

    private fun launch(): ChatController {
        val phone = Phone(30, "arm64-v8a", 1L shl 40, threads = 1)
        return ChatController(BundleStore(root), Loader(phone, engine) { ByteCoder })
    }

    /** The exported bundle, with edits to its manifest. */
    private fun source(vararg edits: Pair<String, Any?>) = Source { name ->
        opened += name
        when (name) {
            Manifest.FILE -> manifestText(*byteModel(), *edits).byteInputStream()
            else -> exported.resolve(name).takeIf { it.isFile }?.inputStream()
        }
    }

    private fun after(action: ChatController.() -> Unit) = runBlocking {
        controller.action()
        controller.state.first { !it.busy }
    }

    @AfterTest
    fun cleanUp() {
        controller.close()
        root.deleteRecursively()
    }

    @Test
    fun `opens a bundle, chats, and has it at the next launch`() {
        assertFalse(controller.state.value.canReopen)
        assertNull(after { open(source()) }.notice)
        assertEquals("Fine.", after { send("Well?") }.messages.last().content)
        assertEquals(emptyList(), after { newChat() }.messages)
        controller.close()
        controller = launch()
        assertTrue(controller.state.value.canReopen)
        assertEquals(64, after { reopen() }.manifest?.context)
    }

    @Test
    fun `refuses a bundle before it copies the weights`() {
        val faults = mapOf(
            source("plan>peak_bytes" to (1L shl 41)) to "The model needs",
            source("target" to "executorch") to "Install the executorch build",
            source("files>model.onnx>bytes" to (1L shl 60)) to "Free some storage",
        )
        for ((source, reason) in faults) assertContains(after { open(source) }.notice!!, reason)
        assertEquals(setOf(Manifest.FILE), opened.toSet())
    }

    @Test
    fun `a bad bundle leaves the last one and its chat alone`() {
        after { open(source("name" to "first")) }
        after { send("Well?") }
        val faults = mapOf(
            source("files>model.onnx>sha256" to "00") to "model.onnx is damaged",
            source("files>model.onnx>bytes" to 1) to "model.onnx is too large",
            source("files>lost" to mapOf("bytes" to 1, "sha256" to "00")) to "has no lost",
            Source { null } to "has no jlcm.json",
            Source { name -> source().open(name).also { controller.stop() } } to "Stopped",
        )
        for ((source, reason) in faults) {
            val state = after { open(source) }
            assertContains(state.notice!!, reason)
            assertEquals(2, state.messages.size)
        }
        assertEquals("first", BundleStore(root).open().manifest.name)
        assertEquals(1, root.list()?.size)
    }

    @Test
    fun `a bundle that the runtime cannot load is refused`() {
        onOpen = { throw Exception("no such operator\nin a node") }
        assertEquals(
            "The runtime failed (no such operator). Check the bundle with jlcm validate.",
            after { open(source()) }.notice,
        )
    }

    @Test
    fun `calls after closing do nothing`() {
        repeat(2) { controller.close() }
        controller.reopen()
        assertFalse(controller.state.value.busy)
    }

    @Test
    fun `a new bundle frees the model before it`() {
        repeat(2) { after { open(source()) } }
        assertEquals(listOf(true, false), decoders.map { it.closed })
    }

    @Test(timeout = 60_000)
    fun `answers off the calling thread, until stopped`() {
        after { open(source()) }
        steps.drainPermits()
        controller.send("Hi?")
        controller.send("This comes while it is busy?")
        steps.release(2)
        runBlocking { controller.state.first { it.messages.lastOrNull()?.content == "Fi" } }
        val state = after {
            stop()
            steps.release(100)
        }
        assertEquals("Stopped.", state.notice)
        assertEquals(2, state.messages.size)
        assertContains(listOf("Fi", "Fin"), state.messages.last().content)
    }

    @Test
    fun `the options apply to the next message, and a cut answer says so`() {
        after { open(source()) }
        controller.configure(ChatOptions(system = "Be.", maxTokens = 2))
        val state = after { send("Hi?") }
        assertEquals(0 to "Be.\n", decoders.single().steps.first())
        assertEquals(listOf("Hi?", "Fi"), state.messages.map { it.content })
        assertContains(state.notice!!, "was cut")
    }

    @Test
    fun `a refused message stays with the user`() {
        var accepted = 0
        after { open(source()) }
        val state = after { send("x".repeat(64)) { accepted++ } }
        assertContains(state.notice!!, "The context is full")
        after { send("Hi?") { accepted++ } }
        assertEquals(1, accepted)
    }

    @Test
    fun `a message whose answer fails goes back to the user`() {
        val events = mutableListOf<String>()
        fun ask(text: String) = after { send(text, { events += "back" }, { events += "taken" }) }
        after { open(source()) }
        ask("Hi?")
        ask("x".repeat(64))
        assertEquals(listOf("taken"), events)
        onStep = { throw Exception("out of memory") }
        assertEquals(2, ask("And?").messages.size)
        assertEquals(listOf("taken", "taken", "back"), events)
    }
}
