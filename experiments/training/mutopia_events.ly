% Lists the events of each score in NAME.events, in place of engraving it. Given to LilyPond 2.24 as include-settings.
%
% One event a line, with tabs between its fields. Times are fractions of a whole note. `mutopia_score.py` reads them.

#(define events-port (open-output-file (string-append (ly:parser-output-name) ".events")))
#(define events-printed #f)
#(define events-contexts (make-hash-table))

#(define (events-write kind . fields)
   (display kind events-port)
   (for-each (lambda (field) (write-char #\tab events-port) (display field events-port)) fields)
   (newline events-port))

#(define (events-at context kind . fields)
   (apply events-write kind (ly:moment-main (ly:context-current-moment context)) fields))

#(define (events-number context)
   (or (hashq-ref events-contexts context)
       (hashq-set! events-contexts context (1+ (hash-count (const #t) events-contexts)))))

#(define (events-sign event)
   "The name of a sign on a note, or #f."
   (let ((is (lambda (class) (ly:in-event-class? event class))))
     (cond ((is 'articulation-event) (ly:event-property event 'articulation-type))
           ((is 'tie-event) 'tie)
           ((is 'arpeggio-event) 'arpeggio)
           ((is 'tremolo-event) (format #f "tremolo:~a" (ly:event-property event 'tremolo-type 8)))
           ((is 'trill-span-event) (and (eqv? START (ly:event-property event 'span-direction)) 'trill))
           (else #f))))

#(set-object-property! 'eventsHidden 'translation-type? boolean?)

#(define (events-hiding? setting) (member setting '((transparent . #t) (stencil . #f))))

#(define (events-hidden? context note)
   (or (eq? #t (ly:context-property context 'eventsHidden))
       (any events-hiding? (ly:event-property note 'tweaks))
       (memq (ly:context-name context) '(CueVoice NullVoice))))

#(define (events-of-voice context)
   (let* ((notes '())
          (signs '())
          (hear-sign (lambda (translator event) (set! signs (cons event signs)))))
     (make-translator
      (listeners
       ((note-event translator event) (set! notes (cons event notes)))
       (articulation-event . hear-sign)
       (tie-event . hear-sign)
       (arpeggio-event . hear-sign)
       (tremolo-event . hear-sign)
       (trill-span-event . hear-sign))
      ((process-music translator)
       (for-each
        (lambda (note)
          (let ((pitch (ly:event-property note 'pitch))
                (duration (ly:event-property note 'duration)))
            (if (ly:pitch? pitch)
                (events-at context "note"
                           (ly:moment-grace (ly:context-current-moment context))
                           (ly:moment-main (ly:duration-length duration))
                           (ly:duration-scale duration)
                           (events-number (ly:context-find context 'Staff))
                           (events-number context)
                           (ly:pitch-notename pitch)
                           (* 2 (ly:pitch-alteration pitch))
                           (+ 4 (ly:pitch-octave pitch))
                           (append (filter-map events-sign (append signs (ly:event-property note 'articulations)))
                                   (if (events-hidden? context note) '(hidden) '())
                                   (if (eq? #t (ly:context-property context 'tieWaitForNote)) '(wait) '()))))))
        (reverse notes))
       (set! notes '())
       (set! signs '())))))

#(define (events-of-dynamics context)
   (let ((write-sign (lambda (text)
                       (events-at context "dynamic" (events-number context)
                                  (events-number (ly:context-find context 'Staff)) text))))
     (make-translator
      (listeners
       ((absolute-dynamic-event translator event)
        (let ((text (ly:event-property event 'text)))
          (write-sign (if (and (string? text) (string-every char-alphabetic? text)) text "other"))))
       ((span-dynamic-event translator event)
        (write-sign (cond ((eqv? STOP (ly:event-property event 'span-direction)) "stop")
                          ((ly:in-event-class? event 'crescendo-event) "crescendo")
                          (else "diminuendo"))))))))

#(define (events-of-score context)
   (let ((get (lambda (name) (ly:context-property context name)))
         (last-number #f) (last-position #f) (last-time #f) (last-tempo #f))
     (make-translator
      (listeners
       ((key-change-event translator event)
        (events-at context "key" (* 2 (apply + (map cdr (ly:event-property event 'pitch-alist)))))))
      ((process-music translator)
       (let ((position (and (get 'timing) (ly:moment-main (get 'measurePosition))))
             (number (get 'internalBarNumber))
             (time (get 'timeSignatureFraction))
             (tempo (get 'tempoWholesPerMinute)))
         ;; The number misses a bar line that ends a cadenza, or whose position is set by hand.
         (if (or (not (eqv? number last-number)) (and (eqv? 0 position) (not (eqv? 0 last-position))))
             (events-at context "bar"))
         (if (and (pair? time) (not (equal? time last-time)))
             (events-at context "time" (car time) (cdr time)))
         (if (and (ly:moment? tempo) (not (equal? tempo last-tempo)))
             (events-at context "tempo" (ly:moment-main tempo)))
         (set! last-number number) (set! last-position position) (set! last-time time) (set! last-tempo tempo)))
      ((finalize translator) (events-at context "end")))))

% A MIDI definition has the contexts and the timing of a score, and with its performers gone it makes nothing.
eventsOutput = \midi {
  \context {
    \Score
    \remove Control_track_performer \remove Tempo_performer \remove Time_signature_performer \remove Mark_performer
    \consists #events-of-score
    tempoWholesPerMinute = ##f
  }
  \context { \Staff \remove Staff_performer \remove Key_performer \remove Midi_control_change_performer }
  \context {
    \Voice
    \remove Note_performer \remove Tie_performer \remove Dynamic_performer \remove Piano_pedal_performer
    \remove Beam_performer \remove Slur_performer
    \consists #events-of-voice \consists #events-of-dynamics
  }
  \context { \Dynamics \remove Piano_pedal_performer \consists #events-of-dynamics }
}

#(define (events-expose music)
   "Bar checks and the hiding of heads send nothing that a MIDI context hears, so they are replaced."
   (let* ((get (lambda (name) (ly:music-property music name)))
          (path (if (pair? (get 'grob-property-path)) (get 'grob-property-path) (list (get 'grob-property)))))
     (cond ((eq? 'BarCheck (get 'name))
            (make-apply-context
             (lambda (context)
               (if (not (zero? (ly:moment-main (ly:context-property context 'measurePosition ZERO-MOMENT))))
                   (events-at context "misfit")))))
           ((and (eq? 'NoteHead (get 'symbol)) (memq (car path) '(transparent stencil)))
            (make-music 'PropertySet 'symbol 'eventsHidden 'once (eq? #t (get 'once))
                        'value (pair? (events-hiding? (cons (car path) (get 'grob-value))))))
           (else music))))

#(define (events-midi? definition) (eq? 'midi (ly:output-def-lookup definition 'output-def-kind)))

#(define (events-playback-tempo definition)
   "Many files state their tempo only for playback. LilyPond's default is the first assignment."
   (let ((tempos (filter (lambda (change) (and (eq? 'assign (car change)) (eq? 'tempoWholesPerMinute (cadr change))))
                         (ly:context-def-lookup (ly:output-def-lookup definition 'Score) 'property-ops))))
     (if (< 1 (length tempos)) (events-write "playback" (ly:moment-main (caddar tempos))))))

#(define (events-handle score)
   (if (not (ly:score-error? score))
       (let* ((definitions (ly:score-output-defs score))
              (printed (or (null? definitions) (not (every events-midi? definitions)))))
         ;; A score for playback alone is most often the printed one again, with its repeats unfolded.
         (if (or printed (not events-printed))
             (let ((music (fold unfold-repeats (ly:music-deep-copy (ly:score-music score)) '((tremolo) (percent)))))
               (events-write "score" (if printed "printed" "played"))
               (ly:run-translator (music-map events-expose music) eventsOutput)))
         (set! events-printed (or events-printed printed))
         (for-each events-playback-tempo (filter events-midi? definitions))
         (force-output events-port))))

% Nothing is drawn, and reloading the fonts after each file would take most of the time.
#(module-set! (resolve-module '(lily)) 'ly:reset-all-fonts (const #f))

% convert-ly renames these in old files, to commands that cannot follow a note.
deprecatedcresc = \cresc
deprecateddim = \dim
deprecatedendcresc = \!
deprecatedenddim = \!

#(define toplevel-score-handler events-handle)
#(define (toplevel-music-handler music) (events-handle (scorify-music music)))
#(define (book-score-handler book score) (events-handle score))
#(define (book-music-handler book music) (toplevel-music-handler music))
#(define bookpart-score-handler book-score-handler)
#(define bookpart-music-handler book-music-handler)
#(define toplevel-book-handler (const #f))
#(define default-toplevel-book-handler (const #f))
