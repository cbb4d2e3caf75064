package jlcm

import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.buffer
import kotlinx.coroutines.flow.channelFlow
import kotlinx.coroutines.flow.flowOn
import kotlinx.coroutines.isActive
import kotlin.time.DurationUnit
import kotlin.time.TimeSource

/** Why an answer ended. One that was cut has a [notice] for the user. */
enum class Ending(val notice: String?) {
    STOP_TOKEN(null),
    LENGTH("The answer was cut at its limit of tokens."),
    CONTEXT_FULL("The answer was cut, because the context is full. Start a new chat."),
    STOPPED("Stopped."),
}

/** Tokens a second, or null for a phase that has not run. */
data class Speed(val prefill: Double? = null, val decode: Double? = null)

/** A conversation with a model, which several may share. Its properties suit any thread. */
class Chat internal constructor(
    private val model: LanguageModel,
    /** They apply from the next message on. */
    @Volatile var options: ChatOptions,
    private val clock: TimeSource,
) {
    constructor(model: LanguageModel, options: ChatOptions = ChatOptions()) :
        this(model, options, TimeSource.Monotonic)

    /** The turns so far, without the system prompt. */
    @Volatile var messages = emptyList<Message>()
        private set

    /** Of the last answer. Null while that is being written. */
    @Volatile var ending: Ending? = null
        private set

    @Volatile var speed = Speed()
        private set

    @Volatile var usedTokens = 0
        private set

    /**
     * The answer to [text], in pieces of whole characters. Cancelling stops it, and what was said
     * stays in [messages]. A turn that fails is dropped.
     */
    fun send(text: String): Flow<String> = channelFlow {
        reply(text, stopped = { !isActive }) { if (it.isNotEmpty()) trySend(it) }
    }.buffer(Channel.UNLIMITED).flowOn(Dispatchers.IO)

    /** [send] that blocks. [show] gets an empty piece first, then whatever each token completes. */
    internal fun reply(text: String, stopped: () -> Boolean, show: (String) -> Unit): Ending =
        model.exclusively {
            val options = options
            val (before, usedBefore, endingBefore) = Triple(messages, usedTokens, ending)
            val asked = before + Message(Message.USER, text)
            val prompt = encode(asked, options)
            val stream = TextStream(model.coder)
            var answer = ""
            fun append(piece: String) {
                answer += piece
                messages = asked + Message(Message.ASSISTANT, answer)
                show(piece)
            }
            ending = null
            usedTokens = prompt.size
            try {
                append("")
                val why = generate(prompt, options, { stopped() || model.closing }) { token ->
                    usedTokens++
                    append(stream.add(token))
                }
                // Half a character at the end is the model's own only if it chose to end there.
                if (why == Ending.STOP_TOKEN) append(stream.rest())
                why.also { ending = it }
            } catch (error: Throwable) {
                messages = before
                usedTokens = usedBefore
                ending = endingBefore
                throw error
            }
        }

    private fun encode(turns: List<Message>, options: ChatOptions): List<Int> {
        val system = listOfNotNull(options.system?.let { Message(Message.SYSTEM, it) })
        val ids = model.tokensOf(model.coder.render(system + turns, options.allVariables))
        val context = model.manifest.context
        val remedy = if (turns.size == 1) "Shorten the message" else "Start a new chat"
        refuseIf(ids.isEmpty(), "Write something") { "The message is empty" }
        // A padding token is often added to a tokenizer and never to its model.
        refuseIf(ids.max() >= model.manifest.vocabSize, "Leave it out") {
            "The message holds a special token that the model lacks"
        }
        refuseIf(ids.size >= context, remedy) {
            "The context is full: this takes ${ids.size} tokens, and it holds $context"
        }
        return ids
    }

    private fun generate(
        prompt: List<Int>,
        options: ChatOptions,
        stopped: () -> Boolean,
        emit: (Int) -> Unit,
    ): Ending {
        val (manifest, session) = model.manifest to model.session
        val sampling = options.sampling ?: manifest.sampling
        val fresh = session.rewindFor(prompt)
        val prefill = clock.markNow()
        var logits = session.feed(fresh, stopped) ?: return Ending.STOPPED
        speed = Speed(prefill = fresh.size / prefill.elapsedNow().toDouble(DurationUnit.SECONDS))
        val decode = clock.markNow()
        var count = 0
        while (true) {
            val token = sampling.choose(logits, session.tokens)
            if (token in manifest.stopIds) return Ending.STOP_TOKEN
            emit(token)
            if (++count == options.maxTokens) return Ending.LENGTH
            if (session.tokens.size + 1 >= manifest.context) return Ending.CONTEXT_FULL
            logits = session.feed(listOf(token), stopped) ?: return Ending.STOPPED
            speed = speed.copy(decode = count / decode.elapsedNow().toDouble(DurationUnit.SECONDS))
        }
    }
}
