package jlcm

import kotlinx.coroutines.flow.first
import kotlinx.coroutines.flow.toList
import kotlinx.coroutines.runBlocking
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertTrue
import kotlin.time.Duration.Companion.milliseconds
import kotlin.time.TestTimeSource

class ChatTest {
    private val clock = TestTimeSource()
    private var onStep = { clock += 125.milliseconds }
    private val decoder = ScriptedDecoder("é🙂!") { onStep() }

    private fun model(context: Int = 64, rewindsUntil: Int? = null) =
        LanguageModel(manifest(*byteModel(context, rewindsUntil)), ByteCoder, decoder)

    private fun chat(model: LanguageModel = model()) = Chat(model, ChatOptions(), clock)

    private val Chat.text get() = messages.last().content

    private fun Chat.reply(
        text: String,
        maxTokens: Int = 99,
        stopped: () -> Boolean = { false },
    ): Ending {
        options = ChatOptions(maxTokens = maxTokens)
        return reply(text, stopped) {}
    }

    @Test
    fun `streams whole characters until the stop token`() = runBlocking {
        val chat = chat()
        assertEquals(listOf("é", "🙂", "!"), chat.send("Hi?").toList())
        assertEquals(Ending.STOP_TOKEN, chat.ending)
    }

    @Test(timeout = 60_000)
    fun `a collector that leaves stops the answer`() = runBlocking {
        val endless = ScriptedDecoder("a".repeat(9000)) { Thread.sleep(1) }
        val chat = Chat(LanguageModel(manifest(*byteModel(9000)), ByteCoder, endless))
        assertEquals("a", chat.send("Hi?").first())
        assertEquals(Ending.STOPPED, chat.ending)
    }

    @Test
    fun `a closed model is freed, and answers no more`() {
        val model = model().apply { close() }
        assertTrue(decoder.closed)
        assertRefused("closed") { chat(model).reply("Hi?") }
    }

    @Test
    fun `state that cannot be rewound goes on, or starts again`() {
        val model = model(rewindsUntil = 3)
        chat(model).reply("Hi?", maxTokens = 1)
        chat(model).apply { reply("Hold on?", maxTokens = 1) }.reply("So?", maxTokens = 1)
        chat(model).reply("Ho?", maxTokens = 1)
        assertEquals(listOf(0, 1, 5, 8, 12, 0), decoder.steps.map { it.first })
    }

    @Test
    fun `a step that fails drops the turn and the state`() {
        val chat = chat().apply { reply("Hi?") }
        onStep = { error("no memory") }
        assertRefused("The runtime failed (no memory)") { chat.reply("So?") }
        assertEquals(2, chat.messages.size)
        assertEquals(Ending.STOP_TOKEN, chat.ending)
        onStep = {}
        decoder.steps.clear()
        chat.reply("So?")
        assertEquals(0, decoder.steps.first().first)
    }

    @Test
    fun `an answer that is cut short ends on a whole character`() {
        val chat = chat()
        assertEquals(Ending.LENGTH, chat.reply("Hi?", maxTokens = 4))
        assertEquals("é", chat.text)
    }

    @Test
    fun `a later turn feeds only what is new, in chunks`() {
        val chat = chat().apply { reply("Hi?", maxTokens = 2) }
        chat.reply("Hi?")
        // The first turn left "Hi?" and half of "é" in the cache. This prompt goes on with "\n".
        assertEquals(listOf(3 to "\né\n", 7 to "Hi?"), decoder.steps.subList(2, 4))
        assertEquals(listOf("Hi?", "é", "Hi?", "é🙂!"), chat.messages.map { it.content })
    }

    @Test
    fun `the same prompt again still runs its last token`() {
        val model = model()
        repeat(2) { chat(model).reply("Hi?", maxTokens = 1) }
        assertEquals(listOf(0 to "Hi?", 2 to "?"), decoder.steps)
    }

    @Test
    fun `stops inside a long prompt, and goes on afterwards`() {
        val chat = chat()
        assertEquals(Ending.STOPPED, chat.reply("A long question?") { decoder.steps.size == 2 })
        assertEquals(2, decoder.steps.size)
        chat.reply("Well?")
        assertEquals(8, decoder.steps[2].first)
        assertEquals("é🙂!", chat.text)
    }

    @Test
    fun `a full context ends the answer and refuses the next turn`() {
        val chat = chat(model(context = 9))
        assertEquals(Ending.CONTEXT_FULL, chat.reply("Hi?"))
        assertEquals(9, chat.usedTokens)
        assertRefused("Start a new chat") { chat.reply("So?") }
        assertEquals(listOf("Hi?", "é🙂"), chat.messages.map { it.content })
        assertRefused("Shorten the message") { chat(model(context = 9)).reply("123456789") }
        assertRefused("empty") { chat().reply("") }
    }

    @Test
    fun `an overflow is reported, and the cache is forgotten`() {
        val overflowing = object : Decoder {
            override fun step(tokens: List<Int>, position: Int) =
                floatArrayOf(1f, if (position == 0) 0f else Float.NaN)

            override fun close() = Unit
        }
        val stepwise = Session(overflowing, prefillChunk = 1, rewindsUntil = 9)
        assertRefused("overflowed") { stepwise.feed(listOf(0, 1)) { false } }
        assertEquals(0, stepwise.tokens.size)
    }

    @Test
    fun `times the prompt and the answer apart`() {
        val chat = chat().apply { reply("1234567?") }
        assertEquals(Speed(prefill = 32.0, decode = 8.0), chat.speed)
    }
}
