package jlcm

import kotlinx.coroutines.flow.MutableStateFlow
import kotlinx.coroutines.flow.asStateFlow
import kotlinx.coroutines.flow.getAndUpdate
import kotlinx.coroutines.flow.update
import java.util.concurrent.CancellationException
import java.util.concurrent.Executors

/** All that the screen shows. */
data class ChatState(
    /** Of the model that is loaded. */
    val manifest: Manifest? = null,
    val options: ChatOptions = ChatOptions(),
    val canReopen: Boolean = false,
    val busy: Boolean = false,
    /** From 0 to 1, while a bundle is being copied. */
    val progress: Float? = null,
    val messages: List<Message> = emptyList(),
    val notice: String? = null,
    val speed: Speed = Speed(),
    val usedTokens: Int = 0,
    val peakBytes: Long? = null,
)

/** A chat screen's state. Every call returns at once; one thread of its own does the work. */
class ChatController internal constructor(
    private val store: BundleStore,
    private val loader: Loader,
) : AutoCloseable {
    private val mutableState = MutableStateFlow(ChatState(canReopen = store.hasBundle))
    val state = mutableState.asStateFlow()

    private val worker = Executors.newSingleThreadExecutor()
    private var model: LanguageModel? = null
    private var chat: Chat? = null

    @Volatile private var stopped = false

    fun open(source: Source) = work {
        store.import(source, loader::admit, ::stopped) { done ->
            mutableState.update { it.copy(progress = done) }
        }
        load()
    }

    /** Loads the app's copy of the last bundle. */
    fun reopen() = work { load() }

    /** The options apply from the next message on. */
    fun configure(options: ChatOptions) = mutableState.update { it.copy(options = options) }

    /**
     * [onAccepted] runs on the worker unless the text is refused, which leaves it to be edited.
     * [onDropped] follows it if the answer then fails, which takes the text out of the chat again.
     */
    fun send(text: String, onDropped: () -> Unit = {}, onAccepted: () -> Unit = {}) =
        withModel { model ->
            val chat = (chat ?: Chat(model)).also { chat = it }
            chat.options = state.value.options
            val accepted = lazy(onAccepted)
            try {
                chat.reply(text, ::stopped) {
                    accepted.value
                    publish()
                }.notice
            } catch (error: Throwable) {
                if (accepted.isInitialized()) onDropped()
                throw error
            }
        }

    fun newChat() = withModel {
        chat = null
        null
    }

    fun selfCheck() = withModel { it.selfCheck(::stopped).summary }

    /** Takes effect after the token, or the chunk of the prompt, that is running. */
    fun stop() {
        stopped = true
    }

    /** Frees the model. Later calls do nothing. */
    override fun close() {
        if (worker.isShutdown) return
        stop()
        worker.execute(::unload)
        worker.shutdown()
    }

    private fun load(): String? {
        mutableState.update { it.copy(progress = null) }
        val bundle = store.open().also { loader.admit(it.manifest) }
        unload()
        model = loader.load(bundle)
        return null
    }

    private fun unload() {
        model?.close()
        model = null
        chat = null
    }

    private fun withModel(task: (LanguageModel) -> String?) = work {
        task(model ?: throw Refusal("No model is loaded", "Open a bundle"))
    }

    /** Runs [task] unless another is running. What it returns is shown as the notice. */
    private fun work(task: () -> String?) {
        if (worker.isShutdown) return
        if (mutableState.getAndUpdate { it.copy(busy = true, notice = null) }.busy) return
        stopped = false
        worker.execute {
            // Errors too: a missing native library or a full heap deserves a message.
            val notice =
                runCatching(task).getOrElse { error ->
                    when (error) {
                        is Refusal -> error.message
                        is CancellationException -> "Stopped."
                        else -> "That failed: $error"
                    }
                }
            publish()
            mutableState.update {
                it.copy(busy = false, progress = null, notice = notice, canReopen = store.hasBundle)
            }
        }
    }

    private fun publish() {
        mutableState.update {
            it.copy(
                manifest = model?.manifest,
                messages = chat?.messages.orEmpty(),
                speed = chat?.speed ?: Speed(),
                usedTokens = chat?.usedTokens ?: 0,
                peakBytes = peakMemoryBytes(),
            )
        }
    }
}
